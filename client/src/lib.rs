#![doc = include_str!("../README.md")]

// `client` and `transaction` are the calls, `ops` and `scan` their arguments and results. Below
// them, `dispatch` decides what may be sent again, `connection` pipelines frames on one socket, and
// `endpoint` opens that socket, with `tls` if the URL says so.

mod backoff;
mod client;
mod config;
mod connection;
mod dispatch;
mod endpoint;
mod error;
mod idempotency;
mod ops;
mod results;
mod scan;
mod tls;
mod transaction;

pub use client::Client;
pub use config::Config;
pub use error::{Error, Result};
pub use ops::Ops;
pub use results::{Committed, Results};
pub use scan::Scanner;
pub use tinedb_proto::{
    Commit, Error as ServerError, ErrorCode, Item, ModuleInfo, Options, Ordering, Page, Scan,
    Stats, Text, Tuning, TuningMode, TuningPhase, TuningSample, TuningSetting, Value,
};
pub use transaction::{OpenTransaction, Transaction};
