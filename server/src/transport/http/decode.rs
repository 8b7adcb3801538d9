//! Makes an action of each route's target and body.

use axum::http::Uri;
use tinedb_proto::{Action, Error, Limits, Result, Value, json, quote};

use super::target::{self, rest_of_path, txn_id};

pub(super) const KEYS: &str = "/v1/kv/";
pub(super) const MODULES: &str = "/v1/modules/";

pub(super) fn put_key(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    Ok(Action::Put { key: rest_of_path(uri, KEYS)?, value: json::decode_value(body, limits)? })
}

pub(super) fn delete_key(uri: &Uri, _: &[u8], _: &Limits) -> Result<Action> {
    Ok(Action::Delete { key: rest_of_path(uri, KEYS)? })
}

pub(super) fn scan(uri: &Uri, _: &[u8], _: &Limits) -> Result<Action> {
    Ok(Action::Scan(Box::new(target::scan(uri)?)))
}

pub(super) fn txn(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    target::no_query(uri)?;
    let (ops, options) = json::decode_txn(body, limits)?;
    Ok(Action::Txn { ops, options })
}

pub(super) fn begin(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    target::no_query(uri)?;
    json::decode_options(body, limits).map(Action::Begin)
}

pub(super) fn ops(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    Ok(Action::Ops { id: txn_id(uri), ops: json::decode_ops(body, limits)? })
}

/// A body is refused, or operations sent along with a commit would be dropped without a word.
pub(super) fn commit(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    if !body.trim_ascii().is_empty() {
        let found = match json::decode_value(body, limits)? {
            Value::Null => None,
            Value::Object(fields) => fields.iter().next().map(|(name, _)| quote(name)),
            other => Some(other.kind().into()),
        };
        if let Some(found) = found {
            return Err(Error::bad_request(format!(
                "a commit takes no body, but got {found}; send operations to /v1/txn/{{id}}/ops"
            )));
        }
    }
    Ok(Action::Commit { id: txn_id(uri) })
}

pub(super) fn rollback(uri: &Uri, _: &[u8], _: &Limits) -> Result<Action> {
    Ok(Action::Rollback { id: txn_id(uri) })
}

pub(super) fn list_modules(uri: &Uri, _: &[u8], _: &Limits) -> Result<Action> {
    target::no_query(uri).map(|()| Action::ListModules)
}

pub(super) fn get_module(uri: &Uri, _: &[u8], _: &Limits) -> Result<Action> {
    Ok(Action::GetModule { name: rest_of_path(uri, MODULES)? })
}

pub(super) fn put_module(uri: &Uri, body: &[u8], _: &Limits) -> Result<Action> {
    let source = str::from_utf8(body).map_err(|error| {
        Error::bad_request(format!("a module's source must be UTF-8 text: {error}"))
    })?;
    Ok(Action::PutModule { name: rest_of_path(uri, MODULES)?, source: source.into() })
}

pub(super) fn delete_module(uri: &Uri, _: &[u8], _: &Limits) -> Result<Action> {
    Ok(Action::DeleteModule { name: rest_of_path(uri, MODULES)? })
}

pub(super) fn get_tuning(uri: &Uri, _: &[u8], _: &Limits) -> Result<Action> {
    target::no_query(uri).map(|()| Action::GetTuning)
}

pub(super) fn set_tuning(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    target::no_query(uri)?;
    json::decode_tuning(body, limits).map(Action::SetTuning)
}
