#![doc = include_str!("../README.md")]

// `client`, `pipeline` and `transaction` are the calls, `ops` and `scan` their arguments and results.
// Below them, `dispatch` retries what `call` says may be sent again, `connection` pipelines frames on
// one socket, and `endpoint` opens that socket to one of a name's `addresses`, with `tls` if the URL says so.
// `watch` and `live` each follow a `stream`, which has a socket of its own.

mod addresses;
mod backoff;
mod call;
mod client;
mod cluster;
mod conditional;
mod config;
mod connection;
mod dispatch;
mod endpoint;
mod error;
mod idempotency;
mod keys;
mod live;
mod nodes;
mod operator;
mod ops;
mod pipeline;
mod results;
mod scan;
mod stream;
mod tls;
mod transaction;
mod watch;

pub use client::Client;
pub use config::Config;
pub use error::{Error, Result};
pub use live::{Live, Update};
pub use operator::Running;
pub use ops::Ops;
pub use pipeline::{Answer, Pipeline};
pub use results::{Committed, Loaded, Results};
pub use scan::Scanner;
pub use tinedb_proto::{Change, Changes, Watch};
pub use tinedb_proto::{ClusterState, Consistency, Member, Role};
pub use tinedb_proto::{
    Commit, ETags, Error as ServerError, ErrorCode, Item, ModuleInfo, Options, Ordering, Page,
    Precondition, Scan, Stats, Text, Tuning, TuningMode, TuningPhase, TuningSample, TuningSetting,
    Value,
};
pub use tinedb_proto::{Entry, Expiry};
pub use tinedb_proto::{ProcedureFigures, RecentCall, RecentCalls, Waited};
pub use transaction::{OpenTransaction, Transaction};
pub use watch::Watcher;
