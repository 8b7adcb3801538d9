//! What keeps a server safe from its clients: limits, tokens and TLS.

mod fixture;
#[expect(dead_code, reason = "shared with the tests of the API")]
#[path = "../api/http.rs"]
mod http;
mod limits;
mod session;
mod tls;
mod tokens;
