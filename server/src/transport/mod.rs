//! Sockets, HTTP and the wire protocol: bytes become `proto` requests, and replies become bytes.

mod dashboard;
mod hangup;
mod http;
pub(crate) mod listener;
mod net;
mod openapi;
pub(crate) mod panics;
mod streams;
mod wire;
