//! Puts a server together, and runs it: on the caller's runtime, or on threads of its own.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::thread::JoinHandle;

use tokio::net::TcpListener;
use tokio::sync::oneshot;

use crate::Config;
use crate::service::Service;
use crate::transport::listener;

/// Stops the service's transactions however `serve` ends, also when its future is dropped.
struct CloseOnDrop(Arc<Service>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// Serves on `listener` until `shutdown` completes, then answers the requests in
/// flight, rolls back open transactions and returns.
///
/// A node of a cluster first hands over its leadership.
///
/// # Errors
///
/// If this is a node that its cluster refuses, or that cannot go on.
/// If `config` is unusable, its data folder cannot be recovered, or the listener is not on loopback
/// and there are neither [`tokens`](Config::tokens) nor [`allow_anonymous`](Config::allow_anonymous).
pub async fn serve(
    listener: TcpListener,
    config: Config,
    shutdown: impl Future<Output = ()>,
) -> io::Result<()> {
    config.check(listener.local_addr()?)?;
    let service = Service::new(&config)?;
    let _sweeps = service.start_sweeping();
    let _close = CloseOnDrop(Arc::clone(&service));
    service.memory().gauge.warn_at_start();
    let _compactor = service.start_compacting()?;
    let shutdown = async {
        shutdown.await;
        service.hand_over().await;
    };
    tokio::select! {
        served = listener::run(listener, Arc::clone(&service), &config, shutdown) => served,
        failure = service.failure() => Err(failure),
    }
}

/// A server that runs in the background on a free loopback port.
/// Dropping it stops it at once, and cancels the transactions that it is running.
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
    scheme: &'static str,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Server {
    /// Starts a server, and returns when it is ready. It needs no async runtime, and shares no
    /// thread with the caller's.
    pub fn spawn(config: Config) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;

        let scheme = if config.tls.is_some() { "https" } else { "http" };
        let (stop, stopped) = oneshot::channel();
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .thread_name("tinedb-io")
            .enable_all()
            .build()?;
        let (report, started) = std::sync::mpsc::channel();
        let thread = std::thread::Builder::new().name("tinedb".into()).spawn(move || {
            let served = runtime.block_on(async {
                let listener = TcpListener::from_std(listener)?;
                // `serve` first looks for a shutdown when it is ready for requests.
                let never = async {
                    _ = report.send(Ok(()));
                    std::future::pending().await
                };
                tokio::select! {
                    served = serve(listener, config, never) => served,
                    _ = stopped => Ok(()),
                }
            });
            _ = report.send(served);
        })?;
        let server = Self { address, scheme, running: Some((stop, thread)) };
        started.recv().map_err(|_| io::Error::other("the server panicked while starting"))??;
        Ok(server)
    }

    /// The address it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its URL, such as `http://127.0.0.1:40123`.
    pub fn url(&self) -> String {
        format!("{}://{}", self.scheme, self.address)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}
