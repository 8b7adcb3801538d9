//! Speaks HTTP/1.1 on one connection.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use hyper::Request;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tinedb_proto::Error;
use tokio::time::timeout;

use super::framing::Framing;
use super::headers::HasFragment;
use super::tap::{Fragments, Tap};
use super::{Routes, events};
use crate::transport::hangup::Hangup;
use crate::transport::listener::Drain;
use crate::transport::net::{REFUSAL_TIME, Stream};
use crate::transport::streams::PARTING_TIME;

/// The most that a connection buffers, and so the largest head of a request.
const BUFFER_BYTES: usize = 128 << 10;

pub(crate) async fn serve(stream: Stream, routes: &Routes, mut drain: Drain) {
    let (hangup, fragments, for_upgrade) = (Hangup::default(), Fragments::default(), drain.clone());
    let framing = Framing::new(BUFFER_BYTES);
    let tap = Tap { stream, framing, fragments: fragments.clone(), hangup: hangup.clone() };
    let is_streaming = AtomicBool::new(false);
    let handler = service_fn(|mut request: Request<_>| {
        is_streaming.store(events::is_stream(request.uri().path()), Relaxed);
        if fragments.lock().pop_front() == Some(true) {
            request.extensions_mut().insert(HasFragment);
        }
        request.extensions_mut().insert(hangup.clone());
        async { Ok::<_, Infallible>(routes.respond(request, &for_upgrade).await) }
    });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            // It also closes idle connections.
            .header_read_timeout(routes.service.client_timeout())
            .max_buf_size(BUFFER_BYTES)
            .serve_connection(TokioIo::new(tap), handler)
            .with_upgrades()
    );
    let ended = tokio::select! {
        biased;
        served = &mut connection => Some(served),
        () = drain.begun() => None,
        () = hangup.happened() => None,
    };
    let served = match ended {
        Some(served) => served,
        None => {
            connection.as_mut().graceful_shutdown();
            if is_streaming.load(Relaxed) {
                timeout(PARTING_TIME, connection).await.unwrap_or(Ok(()))
            } else {
                connection.await
            }
        }
    };
    if let Err(error) = served {
        tracing::debug!(%error, "a connection ended badly");
    }
}

/// Answers the first request with `error`, and closes the connection.
pub(crate) async fn refuse(stream: Stream, routes: &Routes, error: Error) {
    let handler = service_fn(|request| async {
        Ok::<_, Infallible>(routes.refuse(request, error.clone()).await)
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(BUFFER_BYTES)
        .serve_connection(TokioIo::new(stream), handler);
    _ = timeout(REFUSAL_TIME, connection).await;
}
