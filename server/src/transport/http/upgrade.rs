//! Hands a connection over to the wire protocol.

use std::sync::Arc;

use axum::extract::Request;
use axum::http::header::{CONNECTION, UPGRADE};
use axum::http::{Method, StatusCode, Version};
use axum::response::{IntoResponse, Response};
use hyper_util::rt::TokioIo;
use tinedb_proto::wire::{NOTES_HEADER, PROTOCOL};
use tinedb_proto::{Error, Result};

use super::endings::Endings;
use super::headers;
use super::tap::Tap;
use crate::service::Service;
use crate::transport::wire;

pub(super) async fn to_wire(service: Arc<Service>, mut request: Request) -> Result<Response> {
    let is_offered = (request.headers().get_all(UPGRADE).iter().flat_map(headers::elements))
        .any(|protocol| protocol.eq_ignore_ascii_case(PROTOCOL.as_bytes()));
    if !is_offered || request.method() != Method::GET || request.version() != Version::HTTP_11 {
        super::discard(request).await;
        return Err(Error::bad_request(format!(
            "this route needs a GET in HTTP/1.1 with the header `Upgrade: {PROTOCOL}`; use a Rust \
             client of the server's version, and let any proxy pass the upgrade on"
        )));
    }
    let (drain, ended) = Endings::first_of(&mut request);
    let caller = super::access::caller(request.extensions());
    let wants_notes = request.headers().get(NOTES_HEADER.0).is_some_and(|it| it == NOTES_HEADER.1);
    let upgrading = hyper::upgrade::on(&mut request);
    tokio::spawn(async move {
        // Taking the stream back spares each read and write a second virtual call.
        let Ok(Ok(parts)) = upgrading.await.map(|io| io.downcast::<TokioIo<Tap>>()) else {
            return;
        };
        // The server's shutdown waits for it, until the connection has ended.
        let _drain = drain;
        let stop = async { _ = ended.await };
        let stream = parts.io.into_inner().stream;
        let serving = wire::serve(service, caller, wants_notes, stream, &parts.read_buf, stop);
        if let Err(error) = serving.await {
            tracing::debug!(%error, "a wire connection ended badly");
        }
    });
    let headers = [(CONNECTION, "upgrade"), (UPGRADE, PROTOCOL)];
    Ok((StatusCode::SWITCHING_PROTOCOLS, headers).into_response())
}
