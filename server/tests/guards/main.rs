//! What keeps a server safe from its clients: limits, tokens and TLS.

mod connections;
mod fixture;
mod fragmentation;
#[expect(dead_code, reason = "shared with the tests of the API")]
#[path = "../api/http.rs"]
mod http;
mod limits;
mod memory;
mod reload;
mod session;
mod tls;
mod tokens;
