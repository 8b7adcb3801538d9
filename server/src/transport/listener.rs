//! Accepts connections, and drains them at shutdown.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tinedb_proto::Error;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::Config;
use crate::config::is_loopback;
use crate::service::Service;
use crate::transport::http::Routes;
use crate::transport::net::{Arrival, Entrance, REFUSAL_TIME, Stream};

/// The most that an HTTP connection buffers, and so the largest head of a request.
const BUFFER_BYTES: usize = 128 << 10;
/// How long, beyond a transaction's time limit, a drain waits for clients to take their replies.
const DRAIN_GRACE: Duration = Duration::from_secs(2);
/// Accepting fails while the process is out of file descriptors; retrying at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Tells a connection that the server is stopping. The drain waits for every clone to be dropped.
#[derive(Clone)]
pub(crate) struct Drain(watch::Receiver<bool>);

impl Drain {
    pub(crate) async fn begun(&mut self) {
        // An error means that the server is gone, which is as good a reason to stop.
        _ = self.0.wait_for(|draining| *draining).await;
    }
}

/// Accepts connections until `shutdown` completes, and then drains them.
pub(crate) async fn run(
    listener: TcpListener,
    service: Arc<Service>,
    config: &Config,
    shutdown: impl Future<Output = ()>,
) -> io::Result<()> {
    let address = listener.local_addr()?;
    let entrance = Entrance::new(config, Arc::clone(service.memory()));
    let routes = Routes::new(service, config.tokens.clone(), address);
    let (draining, drain) = watch::channel(false);
    let drain = Drain(drain);

    if config.tokens.is_some() && config.tls.is_none() && !is_loopback(address.ip()) {
        tracing::warn!("tokens cross the network as plain text; see --tls-cert");
    }
    let scheme = if config.tls.is_some() { "https" } else { "http" };
    tracing::info!("listening on {scheme}://{address} with {} workers", config.workers);

    let mut shutdown = pin!(shutdown);
    loop {
        tokio::select! {
            () = &mut shutdown => break,
            accepted = listener.accept() => match accepted {
                Ok((stream, _)) => {
                    if let Some(arrival) = entrance.admit(stream) {
                        tokio::spawn(serve_arrival(arrival, routes.clone(), drain.clone()));
                    }
                }
                Err(error) => {
                    tracing::warn!(%error, "could not accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }

    drop((listener, drain));
    tracing::info!("draining");
    draining.send_replace(true);
    let patience = config.limits.txn_time.saturating_add(DRAIN_GRACE);
    if timeout(patience, draining.closed()).await.is_err() {
        tracing::warn!(connections = draining.receiver_count(), "gave up waiting for clients");
    }
    tracing::info!("stopped");
    Ok(())
}

async fn serve_arrival(arrival: Arrival, routes: Routes, mut drain: Drain) {
    let opened = tokio::select! {
        biased;
        opened = arrival.open() => opened,
        () = drain.begun() => return,
    };
    // Boxed, so that a connection which has said nothing takes no room for them.
    match opened {
        Ok((stream, None)) => Box::pin(serve_requests(stream, &routes, drain)).await,
        Ok((stream, Some(refusal))) => Box::pin(refuse(stream, &routes, refusal)).await,
        Err(error) => tracing::debug!(%error, "a connection did not open"),
    }
}

async fn serve_requests(stream: Stream, routes: &Routes, mut drain: Drain) {
    let for_upgrade = drain.clone();
    let handler = service_fn(|request| async {
        Ok::<_, Infallible>(routes.respond(request, &for_upgrade).await)
    });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            // It also closes idle connections.
            .header_read_timeout(routes.patience())
            .max_buf_size(BUFFER_BYTES)
            .serve_connection(TokioIo::new(stream), handler)
            .with_upgrades()
    );
    let served = tokio::select! {
        biased;
        served = &mut connection => served,
        () = drain.begun() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = served {
        tracing::debug!(%error, "a connection ended badly");
    }
}

/// Answers the first request with `refusal`, and closes the connection.
async fn refuse(stream: Stream, routes: &Routes, refusal: Error) {
    let handler = service_fn(|request| async {
        Ok::<_, Infallible>(routes.refuse(request, refusal.clone()).await)
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .max_buf_size(BUFFER_BYTES)
        .serve_connection(TokioIo::new(stream), handler);
    _ = timeout(REFUSAL_TIME, connection).await;
}
