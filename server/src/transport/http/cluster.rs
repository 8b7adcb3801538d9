//! Decodes what concerns a cluster: its routes, and the parameter `consistency`.

use std::sync::Arc;

use axum::extract::Request;
use axum::http::Uri;
use axum::response::Response;
use tinedb_proto::{Action, Consistency, Error, Limits, Result, Value, json};

use super::response::{JSON, with_body};
use super::target;
use crate::service::Service;

pub(super) fn get(uri: &Uri, _: &[u8], _: &Limits) -> Result<Action> {
    target::no_query(uri).map(|()| Action::GetCluster)
}

pub(super) fn remove_member(uri: &Uri, _: &[u8], _: &Limits) -> Result<Action> {
    Ok(Action::RemoveMember { node: target::rest_of_path(uri, "/v1/cluster/members/")? })
}

pub(super) fn transfer_leader(uri: &Uri, body: &[u8], limits: &Limits) -> Result<Action> {
    target::no_query(uri)?;
    let body = json::decode_value(body, limits)?;
    match (&body, body.get("node")) {
        (Value::Object(fields), Some(Value::String(node))) if fields.len() == 1 => {
            Ok(Action::TransferLeader { node: node.clone() })
        }
        _ => Err(Error::bad_request("the body must be {\"node\": NAME}, with no other field")),
    }
}

pub(super) async fn readiness(service: Arc<Service>, _: Request) -> Result<Response> {
    service.check_ready().await.map(|()| with_body(JSON, r#"{"status":"ok"}"#))
}

/// Takes the parameter `consistency` out of the query, and leaves the rest to the route.
#[inline]
pub(super) fn take_consistency(uri: &mut Uri) -> Result<Consistency> {
    const PREFIX: &str = "consistency=";
    let Some(query) = uri.query().filter(|query| query.contains(PREFIX)) else {
        return Ok(Consistency::default());
    };
    let (own, rest): (Vec<_>, Vec<_>) = query.split('&').partition(|pair| pair.starts_with(PREFIX));
    let consistency = match own[..] {
        [] => return Ok(Consistency::default()),
        [pair] => Consistency::from_name(&pair[PREFIX.len()..])?,
        _ => return Err(Error::bad_request("the parameter `consistency` is given twice")),
    };
    let mark = if rest.is_empty() { "" } else { "?" };
    let target = format!("{}{mark}{}", uri.path(), rest.join("&"));
    *uri = target.parse().map_err(|_| Error::bad_request("the request's target is malformed"))?;
    Ok(consistency)
}
