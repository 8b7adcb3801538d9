//! The server as its users see it: over HTTP, through the Rust client, and as a process.

mod access;
mod calls;
mod cases;
mod conditional;
mod detached;
mod dry_run;
mod fixture;
mod futures;
mod half_close;
mod http;
mod idempotency;
mod keys;
mod limits;
mod meaning;
mod modules;
mod notes;
mod open;
mod operations;
mod print;
mod process;
mod released;
mod require;
mod scheduling;
mod transfers;
mod waiting;
mod wire;
