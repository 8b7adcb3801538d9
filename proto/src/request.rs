//! What a client can ask.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::Consistency;
use crate::{Expiry, Op, Precondition, Scan, Text, TuningSetting, Value, Watch};

/// One request, as HTTP and the wire protocol both decode it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// What to do.
    pub action: Action,
    /// Sent again with the same key, the request returns its first reply and applies nothing.
    pub idempotency_key: Option<Text>,
    /// How fresh a read has to be. A transaction's [`Options`] can ask for a stale one too.
    pub consistency: Consistency,
}

impl Request {
    /// A request for `action`.
    pub fn new(action: Action, idempotency_key: Option<Text>) -> Self {
        Self { action, idempotency_key, consistency: Consistency::default() }
    }

    /// Whether it, or its transaction's options, ask for [`Consistency::Stale`].
    #[inline]
    pub fn is_stale(&self) -> bool {
        let in_options = match &self.action {
            Action::Txn { options, .. } | Action::Begin(options) => options.consistency,
            _ => Consistency::default(),
        };
        self.consistency == Consistency::Stale || in_options == Consistency::Stale
    }
}

impl From<Action> for Request {
    fn from(action: Action) -> Self {
        Self::new(action, None)
    }
}

/// What a [`Request`] asks for. Each variant names the [`Reply`](crate::Reply) that answers it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Action {
    /// Reads `key`: `Value`.
    Get { key: Text },
    /// Stores `value` under `key`: `Done`.
    Put { key: Text, value: Value },
    /// Removes `key`: `Done`.
    Delete { key: Text },
    /// Reads one page of a range: `Page`, or `Listing` with `keys_only` or `with_expiry`.
    Scan(Box<Scan>),
    /// Runs `ops` as one transaction, which the server retries until it commits: `Txn`, or `DryRun`.
    Txn { ops: Arc<[Op]>, options: Options },
    /// Opens a transaction: `Begun`.
    Begin(Options),
    /// Runs `ops` in the open transaction `id`: `Results`.
    Ops { id: Text, ops: Arc<[Op]> },
    /// Reads one page of a range in the open transaction `id`, as `Scan` does. Unlike a `scan`
    /// operation, it stops early rather than outgrow the reply.
    ScanOpen { id: Text, scan: Box<Scan> },
    /// Commits the open transaction `id`: `Committed`.
    Commit { id: Text },
    /// Undoes the open transaction `id`: `Done`.
    Rollback { id: Text },
    /// Stores the Luau `source` as the module `name`: `Functions`.
    PutModule { name: Text, source: Text },
    /// Reads the module `name`: `Source`.
    GetModule { name: Text },
    /// Removes the module `name`: `Done`.
    DeleteModule { name: Text },
    /// Lists the stored modules: `Modules`.
    ListModules,
    /// Reads the cluster as this node sees it: `Cluster`.
    GetCluster,
    /// Removes the member `node` from the cluster: `Done`.
    RemoveMember { node: Text },
    /// Makes the member `node` the leader: `Done`.
    TransferLeader { node: Text },
    /// Reads the tuner's state: `Tuning`.
    GetTuning,
    /// Restarts the tuner's search, or fixes its setting: `Tuning`.
    SetTuning(TuningSetting),
    /// Drops the records of `idempotency_keys`, whose requests will never be sent again: `Done`.
    /// At most [`MAX_FORGOTTEN_KEYS`](crate::wire::MAX_FORGOTTEN_KEYS) at once.
    Forget { idempotency_keys: Arc<[Text]> },
    /// Says that nobody will read the replies to this connection's requests from `first_id` to
    /// `last_id`, so that none of them waits for a change any longer: `Done`. Only on the wire.
    Abandon { first_id: u64, last_id: u64 },
    /// Opens the transaction of an import or an export: `Begun`. It has a longer time limit of its
    /// own, and takes no operations but `put` and `delete`.
    BeginBulk { read_only: bool },
    /// Reads the names and sources of modules from `start` on, in the open transaction `id`: `Page`.
    ReadModules { id: Text, start: Text },
    /// Stores a module in the bulk transaction `id`: `Functions`.
    WriteModule { id: Text, name: Text, source: Text },
    /// Reads `key`: `ValueWithETag`.
    GetWithETag { key: Text },
    /// Stores `value` under `key`, or with `None` removes the key, if `precondition` holds: `Done`.
    WriteIf { key: Text, value: Option<Value>, precondition: Box<Precondition> },
    /// Stores `value` under `key` with `expiry`, unless a `precondition` fails: `Done`.
    PutExpiring { key: Text, value: Value, expiry: Expiry, precondition: Option<Box<Precondition>> },
    /// Merges `patch` into the value of `key`, unless a `precondition` fails: `Done`.
    Patch { key: Text, patch: Value, precondition: Option<Box<Precondition>> },
    /// Follows the commits to a key or a range: a stream of `Event`s.
    Watch(Box<Watch>),
    /// Follows the result of the read-only `function` on `args`: a stream of `Event`s.
    Live { function: Text, args: Arc<[Value]> },
}

/// Which sequential program a transaction with futures is equal to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Ordering {
    /// Every future runs where it was forked.
    #[default]
    Strong,
    /// Every future runs either where it was forked or where it is first joined.
    Weak,
}

/// How to run a transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "openapi", schemars(deny_unknown_fields))]
#[non_exhaustive]
pub struct Options {
    /// Where futures take effect.
    #[cfg_attr(feature = "openapi", schemars(with = "Option<Ordering>"))]
    pub ordering: Ordering,
    /// A write is a `bad_request`. Only a hint for speed: no reader ever conflicts.
    #[cfg_attr(feature = "openapi", schemars(with = "Option<bool>"))]
    pub read_only: bool,
    /// Undo the transaction with `timeout` once it has run this long.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schemars(range(min = 1)))]
    pub timeout_ms: Option<u64>,
    /// Commit nothing, and list the writes in the reply. An open transaction does not take it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[cfg_attr(feature = "openapi", schemars(skip))]
    pub dry_run: bool,
    /// With `stale`, a node of a cluster reads what it has, and a write is a `bad_request`.
    #[serde(skip_serializing_if = "Consistency::is_default")]
    #[cfg_attr(feature = "openapi", schemars(with = "Option<Consistency>"))]
    pub consistency: Consistency,
}

impl Options {
    /// Strong ordering, writes allowed, the server's own time limit.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets where futures take effect.
    #[must_use]
    pub fn ordering(self, ordering: Ordering) -> Self {
        Self { ordering, ..self }
    }

    /// Sets whether writes are refused.
    #[must_use]
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Sets whether the writes are listed instead of committed.
    #[must_use]
    pub fn dry_run(self, dry_run: bool) -> Self {
        Self { dry_run, ..self }
    }

    /// Sets how fresh its reads have to be.
    #[must_use]
    pub fn consistency(self, consistency: Consistency) -> Self {
        Self { consistency, ..self }
    }

    /// Sets the time limit, rounded up to a millisecond.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        let timeout_ms = timeout.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX);
        Self { timeout_ms: Some(timeout_ms), ..self }
    }
}
