//! Turns replies and errors into HTTP responses.

use axum::body::Body;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use tinedb_proto::{Error, ErrorCode, Reply, Result, json};

use crate::heap::{Outbound, is_small};
use crate::service::Service;
pub(super) use crate::transport::openapi::JSON;

const TEXT: &str = "text/plain; charset=utf-8";
const RETRY_AFTER_SECONDS: HeaderValue = HeaderValue::from_static("1");

/// An error, and its status where HTTP has a more exact one than that of the error's code.
pub(super) struct Refusal {
    pub(super) status: StatusCode,
    pub(super) error: Error,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { status: status_of(&error), error }
    }
}

fn status_of(error: &Error) -> StatusCode {
    StatusCode::from_u16(error.code.http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

pub(super) async fn respond_refusing(service: &Service, refusal: Refusal) -> Response {
    let mut response = respond(service, Err(refusal.error)).await;
    *response.status_mut() = refusal.status;
    response
}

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
    let (body, ()) = encode_body(service, reply, |_| ()).await;
    head.map(|_| body.into())
}

/// Also gives what `digest` makes of the bytes. A large reply has both done off the I/O thread.
pub(super) async fn encode_body<T: Send + 'static>(
    service: &Service,
    reply: Result<Reply>,
    digest: fn(&[u8]) -> T,
) -> (Bytes, T) {
    let is_small = is_small(&reply);
    let work = move || {
        let bytes = encode(&reply);
        let digest = digest(&bytes);
        (bytes, digest)
    };
    if is_small {
        let (bytes, digest) = work();
        return (bytes.into(), digest);
    }
    let mut found = None;
    let encoding = async {
        let (bytes, digest) = service.run_codec(work).await;
        found = Some(digest);
        bytes
    };
    let outbound = Box::pin(Outbound::large(service.memory(), encoding)).await;
    (Bytes::from_owner(outbound), found.expect("the encoding has ended"))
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
    *response.status_mut() = status_of(error);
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
