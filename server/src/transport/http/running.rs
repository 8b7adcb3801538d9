//! Lists and cancels long transactions. The wire protocol has no such requests.

use std::sync::Arc;

use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use tinedb_proto::{Error, ErrorCode, Result, quote};

use super::response::{JSON, with_body};
use crate::service::Service;

pub(super) async fn list(service: Arc<Service>, _: Request) -> Result<Response> {
    let transactions = service.long_txns().into_iter().map(|txn| {
        json!({
            "id": txn.id,
            "procedure": txn.procedure,
            "state": txn.progress().name(),
            "age_ms": txn.age().as_millis() as u64,
            "futures": txn.futures(),
        })
    });
    Ok(with_body(JSON, json!({ "transactions": transactions.collect::<Vec<_>>() }).to_string()))
}

pub(super) async fn cancel(service: Arc<Service>, request: Request) -> Result<Response> {
    let id = request.uri().path().rsplit('/').nth(1).unwrap_or_default();
    let listed = service.long_txns();
    match listed.iter().find(|txn| id.parse() == Ok(txn.id)) {
        Some(txn) => {
            txn.cancel();
            Ok(StatusCode::NO_CONTENT.into_response())
        }
        None => Err(Error::new(
            ErrorCode::NotFound,
            format!(
                "no long transaction has the id {}; it may have ended, and GET /v1/running lists \
                 those that have not",
                quote(id)
            ),
        )),
    }
}
