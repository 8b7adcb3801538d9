//! Reads a request's body, within the limits on its size and on the client's silence.

use std::time::Duration;

use axum::body::Body;
use axum::http::HeaderMap;
use axum::http::header::EXPECT;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tinedb_proto::{Error, Limit, Limits};
use tokio::time::timeout;

const SILENCE_TIMEOUT: Duration = Duration::from_secs(30);
const DISCARD_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn read(
    headers: &HeaderMap,
    mut body: Body,
    limits: &Limits,
) -> Result<Bytes, Error> {
    let declared_bytes = body.size_hint().lower();
    if declared_bytes > limits.request_bytes as u64 {
        discard(headers, body).await;
        return Err(limits.exceeded(Limit::RequestBytes));
    }
    // The declared length reserves nothing: memory is spent only on bytes that have arrived.
    let mut bytes = Vec::new();
    while !body.is_end_stream() {
        let Some(chunk) = next_chunk(&mut body).await? else { break };
        if bytes.is_empty() && chunk.len() as u64 == declared_bytes && declared_bytes > 0 {
            return Ok(chunk);
        }
        if bytes.len() + chunk.len() > limits.request_bytes {
            discard_rest(body).await;
            return Err(limits.exceeded(Limit::RequestBytes));
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes.into())
}

/// Most clients send their whole body before they read. Closing on them would reset the
/// connection, and they would never see why they were refused.
pub(super) async fn discard(headers: &HeaderMap, body: Body) {
    if !headers.contains_key(EXPECT) {
        discard_rest(body).await;
    }
}

async fn discard_rest(mut body: Body) {
    _ = timeout(DISCARD_TIMEOUT, async { while let Some(Ok(_)) = body.frame().await {} }).await;
}

async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, Error> {
    let refuse = |message: String| Err(Error::bad_request(message));
    match timeout(SILENCE_TIMEOUT, body.frame()).await {
        Ok(None) => Ok(None),
        Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
        Ok(Some(Err(error))) => refuse(format!("the request's body could not be read: {error}")),
        Err(_) => refuse(format!(
            "the rest of the request's body did not arrive within {SILENCE_TIMEOUT:?}; \
             check its Content-Length"
        )),
    }
}
