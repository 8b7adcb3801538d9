//! A real server in this process, with its clients.

use tinedb::Server;
use tinedb_client::{Client, Config};
use tokio::runtime::Runtime;

/// Each client has a connection of its own, and all share one thread.
pub struct Rig {
    clients: Vec<Client>,
    runtime: Runtime,
    _server: Server,
}

impl Rig {
    pub fn new(config: tinedb::Config, clients: usize) -> Self {
        let server = Server::spawn(config).expect("the server starts");
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .expect("a runtime starts");
        let connect = |_| {
            runtime.block_on(Client::connect_with(server.url(), Config::new().resend_writes(false)))
        };
        let clients =
            (0..clients).map(connect).collect::<Result<Vec<_>, _>>().expect("the clients connect");
        Self { clients, runtime, _server: server }
    }

    pub fn run<T>(&self, work: impl AsyncFnOnce(&[Client]) -> T) -> T {
        self.runtime.block_on(work(&self.clients))
    }
}
