//! Reads a request's body, within the limits on its size and on the client's silence.

use std::time::Duration;

use axum::body::Body;
use axum::http::HeaderMap;
use axum::http::header::EXPECT;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tinedb_proto::{Error, Limit};
use tokio::time::{Instant, timeout, timeout_at};

use crate::heap::{Inbound, Lease};
use crate::service::Service;

const DISCARD_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) enum Received {
    /// All of it came at once, and is still in the connection's buffer.
    Whole(Bytes),
    Gathered(Inbound),
}

impl Received {
    pub(super) fn bytes(&self) -> &[u8] {
        match self {
            Self::Whole(bytes) => bytes,
            Self::Gathered(inbound) => inbound.bytes(),
        }
    }

    pub(super) fn into_lease(self) -> Lease {
        match self {
            Self::Whole(_) => Lease::default(),
            Self::Gathered(inbound) => inbound.into_lease(),
        }
    }
}

pub(super) async fn read(
    headers: &HeaderMap,
    mut body: Body,
    service: &Service,
) -> Result<Received, Error> {
    let (limits, memory) = (service.limits(), service.memory());
    if body.is_end_stream() {
        return Ok(Received::Whole(Bytes::new()));
    }
    let declared_bytes = body.size_hint().exact();
    let most_bytes = declared_bytes.unwrap_or(limits.request_bytes as u64);
    if most_bytes > limits.request_bytes as u64 {
        discard(headers, body).await;
        return Err(limits.exceeded(Limit::RequestBytes));
    }
    // The declared length reserves nothing: memory is spent only on bytes that have arrived.
    let mut inbound = Inbound::new(most_bytes as usize, service.client_timeout());
    while let Some(chunk) = next_chunk(&mut body, inbound.due()).await? {
        if Some(chunk.len() as u64) == declared_bytes {
            return Ok(Received::Whole(chunk));
        }
        let appended = if chunk.len() > inbound.missing_bytes() {
            Err(limits.exceeded(Limit::RequestBytes))
        } else {
            inbound.append(memory, &chunk).await
        };
        if let Err(error) = appended {
            drop(inbound);
            discard_rest(body).await;
            return Err(error);
        }
    }
    Ok(Received::Gathered(inbound))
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

async fn next_chunk(body: &mut Body, due: Instant) -> Result<Option<Bytes>, Error> {
    match timeout_at(due, body.frame()).await {
        Ok(None) => Ok(None),
        Ok(Some(Ok(frame))) => {
            frame.trailers_ref().map_or(Ok(()), super::headers::check_trailers)?;
            Ok(Some(frame.into_data().unwrap_or_default()))
        }
        Ok(Some(Err(error))) => {
            Err(Error::bad_request(format!("the request's body could not be read: {error}")))
        }
        Err(_) => Err(Error::bad_request(
            "the request's body stopped, or came too slowly; check its Content-Length, or raise \
             `tinedb serve --client-timeout`",
        )),
    }
}
