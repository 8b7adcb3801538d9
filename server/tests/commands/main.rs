//! The Rust client and the commands of the binary, against a real server.

mod backup;
mod binary;
mod client_calls;
mod client_network;
mod client_pipelines;
mod client_transactions;
mod expiry;
mod export;
mod frozen;
mod import;
mod import_misreadings;
mod import_streaming;
mod import_variants;
mod live;
mod procedures;
mod proxy;
mod requests;
mod terminal;
mod watches;

use tinedb::{Config, Server};
use tinedb_client::Client;

use proxy::Proxy;

const BANK: &str = r#"
local bank = {}
function bank.deposit(key, amount) return kv.add(key, amount) end
function bank.echo(...) return json.array({ ... }) end
function bank.refuse() txn.abort({ reason = "closed" }) end
return bank
"#;

fn server_with(configure: impl FnOnce(&mut Config)) -> Server {
    let mut config = Config::default();
    config.workers = 2;
    configure(&mut config);
    Server::spawn(config).unwrap()
}

async fn connected() -> (Server, Client) {
    let server = server_with(|_| {});
    let client = Client::connect(server.url()).await.unwrap();
    (server, client)
}

async fn behind_proxy(config: tinedb_client::Config) -> (Server, Proxy, Client) {
    let server = server_with(|config| config.enable_sleep = true);
    let proxy = Proxy::to(server.address()).await;
    let client = Client::connect_with(&proxy.url, config).await.unwrap();
    (server, proxy, client)
}
