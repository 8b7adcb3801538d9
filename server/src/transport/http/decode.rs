//! Makes an action of each route's target and body.

use axum::http::Uri;
use tinedb_proto::{Action, Error, Expiry, Limits, Result, Value, json, quote};

use super::target::{self, rest_of_path, txn_id};

pub(super) const KEYS: &str = "/v1/kv/";
pub(super) const MODULES: &str = "/v1/modules/";

pub(super) fn put_key(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    let (key, expiry) = target::key_and_expiry(uri, KEYS)?;
    let value = json::decode_value(body, limits)?;
    Ok(match expiry {
        Expiry::Never => Action::Put { key, value },
        expiry => Action::PutExpiring { key, value, expiry, precondition: None },
    })
}

pub(super) fn patch_key(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    let (key, patch) = (rest_of_path(uri, KEYS)?, json::decode_value(body, limits)?);
    Ok(Action::Patch { key, patch, precondition: None })
}

pub(super) fn delete_key(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    no_body(body, limits, "a delete", "for a condition, use If-Match")?;
    Ok(Action::Delete { key: rest_of_path(uri, KEYS)? })
}

pub(super) fn scan(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    no_body(body, limits, "a scan", "its parameters go in the query")?;
    Ok(Action::Scan(Box::new(target::scan(uri, limits)?)))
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
    target::no_query(uri)?;
    Ok(Action::Ops { id: txn_id(uri), ops: json::decode_ops(body, limits)? })
}

pub(super) fn commit(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    target::no_query(uri)?;
    no_body(body, limits, "a commit", "send operations to /v1/txn/{id}/ops")?;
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

pub(super) fn delete_module(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    no_body(body, limits, "a delete", "PUT stores a module")?;
    Ok(Action::DeleteModule { name: rest_of_path(uri, MODULES)? })
}

pub(super) fn get_tuning(uri: &Uri, _: &[u8], _: &Limits) -> Result<Action> {
    target::no_query(uri).map(|()| Action::GetTuning)
}

pub(super) fn set_tuning(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    target::no_query(uri)?;
    json::decode_tuning(body, limits).map(Action::SetTuning)
}

/// Refuses a body that says anything, or what it says would be dropped without a word.
fn no_body(body: &[u8], limits: &Limits, request: &str, advice: &str) -> Result<()> {
    if body.trim_ascii().is_empty() {
        return Ok(());
    }
    let found = match json::decode_value(body, limits) {
        Ok(Value::Null) => None,
        Ok(Value::Object(fields)) => fields.iter().next().map(|(name, _)| quote(name)),
        Ok(other) => Some(other.kind().into()),
        Err(_) => Some(quote(&String::from_utf8_lossy(&body[..body.len().min(80)]))),
    };
    found.map_or(Ok(()), |found| {
        Err(Error::bad_request(format!("{request} takes no body, but got {found}; {advice}")))
    })
}
