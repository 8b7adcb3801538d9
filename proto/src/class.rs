//! What a server has to know of an [`Action`] before it runs it.
//!
//! `Action` is non-exhaustive, so only this crate can match on all of it. The match here has no
//! wildcard: a new action does not compile until it is classified.

use crate::Action;

/// The classification of one action.
#[derive(Clone, Copy, Debug)]
pub struct Class<'a> {
    /// The label under which metrics count it.
    pub topic: Topic,
    /// What it may change.
    pub effect: Effect,
    /// How long it may keep a thread.
    pub length: Length,
    /// The open transaction that it is a part of.
    pub open_id: Option<&'a str>,
}

/// A label of the metrics. Each variant indexes [`Topic::NAMES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it all")]
pub enum Topic {
    Get,
    Put,
    Delete,
    Scan,
    Txn,
    Begin,
    Ops,
    Commit,
    Rollback,
    Module,
    Other,
}

impl Topic {
    /// The labels, in the order of the variants.
    pub const NAMES: [&str; Self::Other as usize + 1] = [
        "get", "put", "delete", "scan", "txn", "begin", "ops", "commit", "rollback", "module",
        "other",
    ];
}

/// What an action may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Nothing. A read-only token may send it, and its idempotency key is ignored.
    Reads,
    /// Keys, modules or settings. A read-only token is refused.
    Writes,
    /// Whatever its transaction's `read_only` option allows.
    AsItsTransaction,
}

/// How long an action may keep a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// A moment, whatever the store holds.
    Short,
    /// It depends on the data. The action is tried under a budget, and started again if it is long.
    Unknown,
    /// Too long for an I/O thread, or it cannot be started again.
    Blocking,
}

impl<'a> Class<'a> {
    /// Classifies `action`.
    #[inline]
    #[deny(clippy::wildcard_enum_match_arm)]
    pub fn of(action: &'a Action) -> Self {
        use Effect::{AsItsTransaction, Reads, Writes};
        use Length::{Blocking, Short, Unknown};

        let alone = |topic, effect, length| Self { topic, effect, length, open_id: None };
        let within = |id: &'a str, topic, effect| Self {
            topic,
            effect,
            length: Blocking,
            open_id: Some(id),
        };
        match action {
            Action::Get { .. } => alone(Topic::Get, Reads, Short),
            Action::Put { .. } => alone(Topic::Put, Writes, Short),
            Action::Delete { .. } => alone(Topic::Delete, Writes, Short),
            Action::GetWithETag { .. } => alone(Topic::Get, Reads, Unknown),
            Action::WriteIf { value: Some(_), .. } => alone(Topic::Put, Writes, Unknown),
            Action::WriteIf { value: None, .. } => alone(Topic::Delete, Writes, Unknown),
            Action::PutExpiring { precondition: None, .. } => alone(Topic::Put, Writes, Short),
            Action::PutExpiring { .. } | Action::Patch { .. } => alone(Topic::Put, Writes, Unknown),
            Action::Scan(_) => alone(Topic::Scan, Reads, Unknown),
            Action::Txn { .. } => alone(Topic::Txn, AsItsTransaction, Unknown),
            Action::Begin(_) => alone(Topic::Begin, AsItsTransaction, Short),
            Action::BeginBulk { .. } => alone(Topic::Begin, AsItsTransaction, Short),
            Action::Ops { id, .. } => within(id, Topic::Ops, AsItsTransaction),
            Action::ScanOpen { id, .. } => within(id, Topic::Scan, Reads),
            Action::ReadModules { id, .. } => within(id, Topic::Module, Reads),
            Action::WriteModule { id, .. } => within(id, Topic::Module, Writes),
            Action::Commit { id } => within(id, Topic::Commit, AsItsTransaction),
            Action::Rollback { id } => within(id, Topic::Rollback, Reads),
            Action::PutModule { .. } => alone(Topic::Module, Writes, Blocking),
            Action::GetModule { .. } => alone(Topic::Module, Reads, Short),
            Action::DeleteModule { .. } => alone(Topic::Module, Writes, Short),
            Action::ListModules => alone(Topic::Module, Reads, Unknown),
            Action::Watch(_) | Action::Live { .. } => alone(Topic::Other, Reads, Short),
            Action::GetCluster => alone(Topic::Other, Reads, Short),
            Action::RemoveMember { .. } | Action::TransferLeader { .. } => {
                alone(Topic::Other, Writes, Short)
            }
            Action::GetTuning => alone(Topic::Other, Reads, Short),
            Action::SetTuning(_) => alone(Topic::Other, Writes, Short),
            Action::Abandon { .. } => alone(Topic::Other, Reads, Short),
            Action::Forget { .. } => alone(Topic::Other, Writes, Short),
        }
    }
}
