//! Lists and cancels long transactions. The wire protocol has no such requests.

use std::sync::Arc;

use axum::extract::State;
use axum::http::Uri;
use axum::response::Response;
use serde_json::json;
use tinedb_proto::{Error, ErrorCode, Reply, quote};

use super::response::{JSON, respond, with_body};
use crate::service::Service;

pub(super) async fn list(State(service): State<Arc<Service>>) -> Response {
    let transactions = service.long_txns().into_iter().map(|txn| {
        json!({
            "id": txn.id,
            "procedure": txn.procedure,
            "state": if txn.is_running() { "running" } else { "queued" },
            "age_ms": txn.age().as_millis() as u64,
            "futures": txn.futures(),
        })
    });
    with_body(JSON, json!({ "transactions": transactions.collect::<Vec<_>>() }).to_string())
}

pub(super) async fn cancel(State(service): State<Arc<Service>>, uri: Uri) -> Response {
    let id = uri.path().rsplit('/').nth(1).unwrap_or_default();
    let listed = service.long_txns();
    let reply = match listed.iter().find(|txn| id.parse() == Ok(txn.id)) {
        Some(txn) => {
            txn.cancel();
            Ok(Reply::Done)
        }
        None => Err(Error::new(
            ErrorCode::NotFound,
            format!(
                "no long transaction has the id {}; it may have ended, and GET /v1/running lists \
                 those that have not",
                quote(id)
            ),
        )),
    };
    respond(&service, reply).await
}
