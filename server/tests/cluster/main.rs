//! Clusters of real server processes, through partitions, pauses, kills and changes of membership.

// Each node has an address of its own in 127.0.0.0/8, which other systems do not route.
#![cfg(target_os = "linux")]

#[allow(dead_code)]
#[path = "../api/fixture.rs"]
mod fixture;
#[path = "../histories/history.rs"]
mod history;
#[allow(dead_code)]
#[path = "../api/http.rs"]
mod http;
#[path = "../histories/perform.rs"]
mod perform;
#[path = "../histories/plan.rs"]
mod plan;

mod clients;
mod expiry;
mod failures;
mod faults;
mod members;
mod network;
mod nodes;
mod peers;
mod product;
mod stopping;
