//! Accepts connections, and drains them at shutdown.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::Config;
use crate::http::Routes;
use crate::service::Service;

/// How long a connection may take to send a request's head. It also closes idle connections.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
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

/// Stops the service's transactions however `serve` ends, also when its future is dropped.
struct CloseOnDrop(Arc<Service>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// Serves an empty store on `listener` until `shutdown` completes, then answers the requests in
/// flight, rolls back open transactions and returns.
///
/// # Errors
///
/// If `config` is unusable, or the listener is not on loopback and
/// [`allow_anonymous`](Config::allow_anonymous) is off.
pub async fn serve(
    listener: TcpListener,
    config: Config,
    shutdown: impl Future<Output = ()>,
) -> io::Result<()> {
    let address = listener.local_addr()?;
    config.check(address)?;
    let service = Service::new(&config)?;
    let _sweeps = service.start_sweeping();
    let _close = CloseOnDrop(Arc::clone(&service));
    let routes = Routes::new(service, address);
    let (draining, drain) = watch::channel(false);
    let drain = Drain(drain);

    tracing::warn!("data is kept in memory only, and is lost when the server stops");
    tracing::info!("listening on http://{address} with {} workers", config.workers);

    let mut shutdown = pin!(shutdown);
    loop {
        tokio::select! {
            () = &mut shutdown => break,
            accepted = listener.accept() => match accepted {
                Ok((stream, _)) => {
                    tokio::spawn(serve_connection(stream, routes.clone(), drain.clone()));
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
    if tokio::time::timeout(patience, draining.closed()).await.is_err() {
        tracing::warn!(connections = draining.receiver_count(), "gave up waiting for clients");
    }
    tracing::info!("stopped");
    Ok(())
}

async fn serve_connection(stream: TcpStream, routes: Routes, mut drain: Drain) {
    if let Err(error) = stream.set_nodelay(true) {
        tracing::debug!(%error, "could not set TCP_NODELAY");
    }
    let for_upgrade = drain.clone();
    let handler = service_fn(|request| async {
        Ok::<_, Infallible>(routes.respond(request, &for_upgrade).await)
    });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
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
