//! The tinedb server as a library.
//!
//! [`serve`] takes a listener, a [`Config`] and a shutdown future. [`Server`] runs the same on
//! threads of its own, which is what tests, examples and benchmarks want:
//!
//! ```
//! let server = tinedb::Server::spawn(tinedb::Config::default())?;
//! println!("listening on {}", server.url());
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! A request flows one way through the modules:
//!
//! | Module | Job |
//! |---|---|
//! | `listener`, `net` | accept connections, limit them, secure them and drain them |
//! | `access` | finds who is asking, and what they may do |
//! | `http`, `wire` | decode a `proto` request, and encode its reply |
//! | `service` | turns a request into a transaction |
//! | `scheduler` | chooses the thread that runs it |
//! | `operations` | runs a list of operations in it |
//! | `modules`, `detached`, `idempotency` | the records that are kept in the `reserved` key space |
//! | `storage` | logs its commit, and says when it may be answered |
//!
//! Beside them, `memory` keeps the heap within its limit, `tuning` sets how many long transactions
//! run at once, and `dashboard` shows it all.

mod access;
mod background;
mod config;
mod dashboard;
mod detached;
mod http;
mod idempotency;
mod listener;
mod memory;
mod metrics;
mod modules;
mod net;
mod openapi;
mod operations;
mod panics;
mod reserved;
mod scheduler;
mod service;
mod storage;
mod tuning;
mod wire;

pub use access::Tokens;
pub use background::Server;
pub use config::Config;
pub use listener::serve;
pub use memory::Allocator;
pub use net::Tls;
pub use storage::Fsync;
pub use tinedb_proto::Limits;
