//! The figures of each procedure, and the recent failed and slow calls.

use std::sync::Arc;

use axum::extract::Request;
use axum::response::Response;
use serde_json::json;
use tinedb_proto::Result;

use super::response::{JSON, with_body};
use super::target;
use crate::service::Service;

pub(super) async fn procedures(service: Arc<Service>, request: Request) -> Result<Response> {
    target::no_query(request.uri())?;
    Ok(with_body(JSON, json!({ "procedures": service.procedures() }).to_string()))
}

pub(super) async fn recent(service: Arc<Service>, request: Request) -> Result<Response> {
    target::no_query(request.uri())?;
    Ok(with_body(JSON, json!(service.recent_calls()).to_string()))
}
