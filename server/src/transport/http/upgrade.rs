//! Hands a connection over to the wire protocol.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{CONNECTION, UPGRADE};
use axum::response::{IntoResponse, Response};
use hyper_util::rt::TokioIo;
use tinedb_proto::Error;
use tinedb_proto::wire::{NOTES_HEADER, PROTOCOL};

use crate::Tokens;
use crate::service::Service;
use crate::transport::listener::Drain;
use crate::transport::net::Stream;
use crate::transport::wire;

pub(super) async fn to_wire(
    State(service): State<Arc<Service>>,
    Extension((mut drain, tokens)): Extension<(Drain, Option<Tokens>)>,
    mut request: Request,
) -> Response {
    if request.headers().get(UPGRADE).is_none_or(|asked| asked != PROTOCOL) {
        let error = Error::bad_request(format!(
            "this route needs the header `Upgrade: {PROTOCOL}`; use a Rust client of the server's \
             version, or the JSON routes"
        ));
        return super::refuse(&service, request, error).await;
    }
    let caller = super::access::caller(request.extensions());
    let token = super::access::bearer_token(request.headers());
    let revoked = tokens.zip(token).map(|(tokens, token)| tokens.revoked(token, caller));
    let wants_notes = request.headers().get(NOTES_HEADER.0).is_some_and(|it| it == NOTES_HEADER.1);
    let upgrading = hyper::upgrade::on(&mut request);
    tokio::spawn(async move {
        // Taking the stream back spares each read and write a second virtual call.
        let Ok(Ok(parts)) = upgrading.await.map(|io| io.downcast::<TokioIo<Stream>>()) else {
            return;
        };
        // It borrows `drain`, which the server's shutdown waits for, until the connection has ended.
        let stop = async {
            let Some(revoked) = revoked else { return drain.begun().await };
            tokio::select! {
                () = drain.begun() => {}
                () = revoked => {}
            }
        };
        let stream = parts.io.into_inner();
        let serving = wire::serve(service, caller, wants_notes, stream, &parts.read_buf, stop);
        if let Err(error) = serving.await {
            tracing::debug!(%error, "a wire connection ended badly");
        }
    });
    (StatusCode::SWITCHING_PROTOCOLS, [(CONNECTION, "upgrade"), (UPGRADE, PROTOCOL)])
        .into_response()
}
