//! Turns replies and errors into HTTP responses.

use axum::body::Body;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use tinedb_proto::{Error, ErrorCode, Reply, Result, json};

use crate::service::{Service, is_small};

pub(crate) const JSON: &str = "application/json";
const TEXT: &str = "text/plain; charset=utf-8";
const RETRY_AFTER_SECONDS: HeaderValue = HeaderValue::from_static("1");

pub(crate) async fn respond(service: &Service, reply: Result<Reply>) -> Response {
    if let Err(error) = &reply {
        service.metrics.count_error(error.code);
    }
    if is_small(&reply) {
        encode(&reply)
    } else {
        service.scheduler.run_codec(move || encode(&reply)).await
    }
}

fn encode(reply: &Result<Reply>) -> Response {
    match reply {
        Ok(Reply::Done) => StatusCode::NO_CONTENT.into_response(),
        Ok(source @ Reply::Source(_)) => {
            let mut response = with_body(TEXT, json::encode_reply(source));
            // A module is a user's text, which no browser may take for a page.
            response
                .headers_mut()
                .insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            response
        }
        Ok(reply) => with_body(JSON, json::encode_reply(reply)),
        Err(error) => encode_error(error),
    }
}

fn encode_error(error: &Error) -> Response {
    let mut response = with_body(JSON, json::encode_error(error));
    *response.status_mut() =
        StatusCode::from_u16(error.code.http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    if error.code == ErrorCode::Overloaded {
        response.headers_mut().insert(RETRY_AFTER, RETRY_AFTER_SECONDS);
    }
    response
}

pub(crate) fn with_body(content_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
