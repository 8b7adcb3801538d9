//! What a server can answer.

use serde::{Deserialize, Serialize};

use crate::{Event, Listing, Noted, Text, Tuning, Value};

/// The answer to a request that succeeded.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Reply {
    /// Nothing to report; HTTP's 204.
    Done,
    /// A key's value. `None` is an absent key, which HTTP reports as `not_found`.
    Value(Option<Value>),
    /// One page of a range.
    Page(Page),
    /// A whole transaction committed.
    Txn(TxnReply),
    /// A whole transaction ran, and committed nothing.
    DryRun {
        /// Its results, and the version that it read.
        reply: Box<TxnReply>,
        /// What it would have written, in key order. A null value is a delete.
        writes: Vec<Item>,
    },
    /// The id of a transaction that is now open.
    Begun(Text),
    /// One result for each operation run in an open transaction.
    Results(Vec<Value>),
    /// An open transaction committed.
    Committed(Commit),
    /// The functions of the module just stored.
    Functions(Vec<Text>),
    /// A module's source.
    Source(Text),
    /// The stored modules, by name.
    Modules(Vec<ModuleInfo>),
    /// A cluster as one node sees it.
    Cluster(Box<crate::ClusterState>),
    /// The tuner's state.
    Tuning(Tuning),
    /// Another of these, with notes; see [`Reply::into_parts`].
    Noted(Box<Noted>),
    /// A key's value and its ETag. `None` is an absent key.
    ValueWithETag(Option<(Value, Text)>),
    /// One page of a range, without values or with deadlines.
    Listing(Listing),
    /// The next event of a watch or a live procedure.
    Event(Box<Event>),
}

/// A key with its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
pub struct Item<V = Value> {
    /// The key.
    pub key: Text,
    /// Its value.
    pub value: V,
}

/// The object `{"key", "value"}`, as the result of a `scan` operation holds it.
impl From<Item> for Value {
    fn from(item: Item) -> Self {
        const KEY: Text = Text::from_static("key");
        const VALUE: Text = Text::from_static("value");
        Value::object([(KEY, item.key.into()), (VALUE, item.value)])
    }
}

/// A part of a range, read from one snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
pub struct Page<V = Value> {
    /// The keys, in the order of the scan.
    pub items: Vec<Item<V>>,
    /// Where the range goes on, if it does: the next scan's `start`, or its `end` in reverse.
    pub next: Option<Text>,
}

/// What it took to commit a transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Stats {
    /// Runs of the top level caused by other transactions; 1 without a conflict.
    pub attempts: u64,
    /// Futures forked in the run that counted.
    pub futures: u64,
    /// Runs of a future beyond its first.
    pub reruns: u64,
}

impl Stats {
    /// Stats of these counts.
    pub fn new(attempts: u64, futures: u64, reruns: u64) -> Self {
        Self { attempts, futures, reruns }
    }
}

/// The outcome of a transaction sent as one request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
pub struct TxnReply {
    /// One result for each top-level operation.
    pub results: Vec<Value>,
    /// The version of the store at which it took effect.
    pub version: u64,
    /// What it took.
    pub stats: Stats,
}

/// The outcome of an open transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
pub struct Commit {
    /// The version of the store at which it took effect.
    pub version: u64,
    /// What it took.
    pub stats: Stats,
}

/// A stored module.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
pub struct ModuleInfo {
    /// Its name.
    pub name: Text,
    /// The functions that it exports.
    pub functions: Vec<Text>,
}
