//! The page at `/`, and the routes with which it lists and cancels long transactions. Its other
//! figures come from `/metrics` and `/v1/tuning`.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::Uri;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use serde_json::json;
use tinedb_proto::{Error, ErrorCode, Reply, quote};

use crate::http::{JSON, respond, with_body};
use crate::service::Service;

const PAGE: &str = concat!(
    include_str!("page.html"),
    "<style>\n",
    include_str!("page.css"),
    "</style>\n<script type=\"module\">\n",
    include_str!("elements.js"),
    include_str!("requests.js"),
    include_str!("sign_in.js"),
    include_str!("figures.js"),
    include_str!("tuning.js"),
    include_str!("running.js"),
    include_str!("polling.js"),
    "</script>\n",
);

/// The page is a constant, so its inline code is ours. Trusted types stop that code from ever
/// turning a string into markup, and no other site may frame its buttons.
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
    img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(crate) fn routes() -> Router<Arc<Service>> {
    Router::new()
        .route("/", get(page))
        .route("/v1/running", get(list))
        .route("/v1/running/{id}/cancel", post(cancel))
}

async fn page() -> impl IntoResponse {
    let headers = [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (CONTENT_SECURITY_POLICY, POLICY),
        (CACHE_CONTROL, "no-cache"),
    ];
    (headers, PAGE)
}

async fn list(State(service): State<Arc<Service>>) -> Response {
    let transactions = service.scheduler.registry.list().into_iter().map(|txn| {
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

async fn cancel(State(service): State<Arc<Service>>, uri: Uri) -> Response {
    let id = uri.path().rsplit('/').nth(1).unwrap_or_default();
    let listed = service.scheduler.registry.list();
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
