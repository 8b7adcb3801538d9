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
//! The modules are layers, and each imports only from the rows below its own:
//!
//! | Module | Job |
//! |---|---|
//! | `server` | puts a server together, and runs it |
//! | `transport` | accepts connections, decodes a `proto` request and encodes its reply |
//! | `service` | takes a request through its life, up to the reply |
//! | `keyspace` | what a transaction does to users' keys and to the server's own records |
//! | `scheduler`, `storage`, `heap` | the choice of a thread; the log; the memory limit |
//! | `config` | what an operator sets |

mod config;
mod heap;
mod keyspace;
mod scheduler;
mod server;
mod service;
mod storage;
mod transport;

pub use config::{Clock, ClusterConfig, Config, Fsync, Tls, Tokens, units};
pub use heap::Allocator;
pub use server::{Server, serve};
pub use tinedb_proto::Limits;
