//! Multi-version transactional memory with transactional futures.
//!
//! A [`Store`] maps byte strings to values. A transaction is a closure; it may [fork](Txn::fork)
//! other closures as *futures*, which run on the store's workers and still give the result of the
//! sequential program. Transactions are strictly serializable, scans included. One that only reads,
//! or only writes, never conflicts, and any other is repaired until it commits.
//!
//! ```
//! use tinedb_stm::{Range, Store};
//!
//! let store = Store::<i64>::new();
//! store.transact(|txn| (0..1000).try_for_each(|n| txn.put(format!("acct:{n:03}"), 100)))?;
//!
//! // Pay interest on every account in one transaction, on every core.
//! let paid = store.transact(|txn| {
//!     let mut futures = Vec::new();
//!     for range in txn.split(&Range::prefix("acct:"), 8)? {
//!         futures.push(txn.fork(move |txn| {
//!             let (mut accounts, mut paid) = (txn.scan(range.clone()), 0);
//!             while let Some((key, balance)) = accounts.next(txn)? {
//!                 txn.put(key, balance + balance / 50)?;
//!                 paid += balance / 50;
//!             }
//!             Ok(paid)
//!         })?);
//!     }
//!     futures.iter().map(|future| txn.join(future)).sum::<Result<i64, _>>()
//! })?;
//!
//! assert_eq!(paid, 2000);
//! assert_eq!(store.get("acct:999"), Some(102));
//! # Ok::<(), tinedb_stm::Error>(())
//! ```
//!
//! # What a body must do
//!
//! - Be deterministic, with no effects outside the transaction: it may run several times.
//! - Pass [interrupts](Error::is_interrupt) up with `?`, and call [`Txn::poll`] in a long loop that
//!   makes no other call. A speculative run may lack the writes of futures forked before it. Its
//!   results, errors and panics are then discarded, but it can be stopped only when it calls in.
//!
//! # The source
//!
//! `memory` is the boxes, snapshots, commit and collector. `futures` orders the parts of one
//! transaction and runs them. `txn` is the API on top of both. `store` ties them together, and
//! `engine` is what a transaction holds of it. `journal` hands commits to a log, and `feed` to
//! whoever follows them. `interests` finds whom a commit concerns, and `waiting` wakes the
//! transactions that wait for one.

mod config;
mod control;
mod engine;
mod error;
mod feed;
mod futures;
mod interests;
mod journal;
mod key;
mod memory;
mod obstacle;
mod options;
mod range;
mod store;
mod sync;
mod txn;
mod waiting;

pub use crate::config::Config;
pub use crate::control::Control;
pub use crate::engine::Metrics;
pub use crate::error::{Error, Result};
pub use crate::feed::{Delivery, Feed, Widening};
pub use crate::futures::Future;
pub use crate::interests::Interests;
pub use crate::journal::{Durability, Journal};
pub use crate::key::Key;
pub use crate::memory::{Change, Due, Entry, Value};
pub use crate::obstacle::Obstacle;
pub use crate::options::{Committed, Options, Ordering, Stats};
pub use crate::range::Range;
pub use crate::store::Store;
pub use crate::txn::{Cursor, DryRun, Live, NewBox, OpenTxn, Prepared, Txn};
pub use crate::waiting::{ReadSet, Seniority, Waiter, Waiters};

#[cfg(test)]
mod tests;
// The oracle names the crate as its users do.
#[cfg(test)]
extern crate self as tinedb_stm;
#[cfg(test)]
#[allow(dead_code)]
#[path = "../tests/engine/rig.rs"]
mod rig;
