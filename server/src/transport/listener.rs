//! Accepts connections, and drains them at shutdown.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::Config;
use crate::config::is_loopback;
use crate::service::Service;
use crate::transport::http::{Routes, connection};
use crate::transport::net::{Arrival, Entrance};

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
    let routes = Routes::new(Arc::clone(&service), config, address);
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
    service.stop_waiting();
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
        Ok((stream, None)) => Box::pin(connection::serve(stream, &routes, drain)).await,
        Ok((stream, Some(refusal))) => Box::pin(connection::refuse(stream, &routes, refusal)).await,
        Err(error) => tracing::debug!(%error, "a connection did not open"),
    }
}
