//! Turns replies and errors into HTTP responses.

use axum::body::Body;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use tinedb_proto::{Error, ErrorCode, Reply, Result, json};

use crate::heap::{Outbound, is_small};
use crate::service::Service;

pub(crate) const JSON: &str = "application/json";
const TEXT: &str = "text/plain; charset=utf-8";
const RETRY_AFTER_SECONDS: HeaderValue = HeaderValue::from_static("1");

pub(super) async fn respond(service: &Service, reply: Result<Reply>) -> Response {
    if let Err(error) = &reply {
        service.count_error(error.code);
    }
    let head = match &reply {
        Ok(Reply::Done) => return StatusCode::NO_CONTENT.into_response(),
        Ok(Reply::Source(_)) => source_head(),
        Ok(_) => with_body(JSON, ()),
        Err(error) => error_head(error),
    };
    let body = if is_small(&reply) {
        Bytes::from(encode(&reply))
    } else {
        let encoding = service.run_codec(move || encode(&reply));
        Bytes::from_owner(Box::pin(Outbound::large(service.memory(), encoding)).await)
    };
    head.map(|_| body.into())
}

fn encode(reply: &Result<Reply>) -> Vec<u8> {
    #[cfg(test)]
    crate::transport::panics::tests::on_reply(reply);
    reply.as_ref().map_or_else(json::encode_error, json::encode_reply)
}

/// A module is a user's text, which no browser may take for a page.
fn source_head() -> Response {
    let mut response = with_body(TEXT, ());
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

fn error_head(error: &Error) -> Response {
    let mut response = with_body(JSON, ());
    *response.status_mut() =
        StatusCode::from_u16(error.code.http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    if error.code == ErrorCode::Overloaded {
        response.headers_mut().insert(RETRY_AFTER, RETRY_AFTER_SECONDS);
    } else if error.code == ErrorCode::Unauthorized {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

pub(super) fn with_body(content_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
