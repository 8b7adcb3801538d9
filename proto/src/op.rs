//! The steps that a transaction is made of.

use std::sync::Arc;

use serde::Serialize;

use crate::{Expiry, Text, Value};

/// One step of a transaction.
///
/// It serializes to the JSON that `POST /v1/txn` takes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "openapi", schemars(transform = crate::schema::refine_ops))]
#[serde(tag = "op", rename_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Op {
    /// Gives the value of `key`, or null.
    Get { key: Text },
    /// Stores `value` under `key`, and removes the key's deadline.
    // `PutExpiring` describes both.
    #[cfg_attr(feature = "openapi", schemars(skip))]
    Put { key: Text, value: Value },
    /// Removes `key`, if it is there.
    Delete { key: Text },
    /// Adds `by` to the integer under `key`, which counts as 0 if absent, and gives the sum.
    Add { key: Text, by: i64 },
    /// Fails with `check_failed` unless the value of `key` meets every part of the condition.
    Check {
        key: Text,
        #[serde(flatten)]
        condition: Box<Condition>,
    },
    /// Gives the keys of a range with their values.
    Scan(Box<Scan>),
    /// Runs the stored `function`, named `module.name`, on `args`.
    Call { function: Text, args: Arc<[Value]> },
    /// Runs the `main` of the module `source` on `args`, without storing the module.
    Eval { source: Text, args: Arc<[Value]> },
    /// Starts `ops` as a future named `id`.
    Fork { id: Text, ops: Arc<[Op]> },
    /// Gives the results of the future named `id`, as an array.
    Join { id: Text },
    /// Gives the result of the detached future `handle`, whose writes take effect here.
    #[serde(rename = "join")]
    JoinDetached { handle: Text },
    /// Runs `ops` as a nested transaction, and gives `{"ok": […]}` or `{"error": {…}}`.
    Try { ops: Arc<[Op]> },
    /// Starts `function` on `args` as a future that outlives the transaction, and gives its handle.
    Detach { function: Text, args: Arc<[Value]> },
    /// Stores `value` under `key`. The key loses its deadline, unless this sets or keeps one.
    #[serde(rename = "put")]
    PutExpiring {
        key: Text,
        value: Value,
        #[serde(flatten)]
        expiry: Expiry,
    },
    /// Sets or removes the deadline of `key`, and gives whether the key exists.
    Expire {
        key: Text,
        #[serde(flatten)]
        expiry: Expiry,
    },
    /// Gives the deadline of `key` in Unix milliseconds, or null.
    Expiry { key: Text },
    /// Merges `patch` into the value of `key`, as RFC 7396 says. A null `patch` removes the key.
    Patch { key: Text, patch: Value },
    /// Gives how many keys a range holds.
    Count(Box<Scan>),
    /// Removes the keys of a range, which needs at least one bound, and gives how many there were.
    DeleteRange(Box<Scan>),
}

/// What a `check` asks of a value. Every part that is set must hold.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Condition {
    /// The value is this one; null asks for the key to be absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub equals: Option<Value>,
    /// The key is present, or absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exists: Option<bool>,
    /// The value is a number no smaller than this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schemars(with = "Option<f64>"))]
    pub min: Option<Value>,
    /// The value is a number no larger than this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schemars(with = "Option<f64>"))]
    pub max: Option<Value>,
    /// Rather than fail, the transaction waits for a change of what it has read, and runs again.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[cfg_attr(feature = "openapi", schemars(with = "Option<bool>"))]
    pub wait: bool,
}

/// A range of keys, and how to walk it. Each bound that is set narrows the range.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "openapi", schemars(inline))]
#[non_exhaustive]
pub struct Scan {
    /// Only keys that begin with this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<Text>,
    /// Only keys from this one on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<Text>,
    /// Only keys below this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end: Option<Text>,
    /// At most this many keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<u64>,
    /// From the largest key down.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[cfg_attr(feature = "openapi", schemars(with = "Option<bool>"))]
    pub reverse: bool,
    /// Of each object, only these members. Other values come whole.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fields: Option<Vec<Text>>,
    /// Leave the values out.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[cfg_attr(feature = "openapi", schemars(with = "Option<bool>"))]
    pub keys_only: bool,
    /// Add `expires_at_ms` to each key that has a deadline.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[cfg_attr(feature = "openapi", schemars(with = "Option<bool>"))]
    pub with_expiry: bool,
}

impl Scan {
    /// Every key, in ascending order.
    pub fn all() -> Self {
        Self::default()
    }

    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: impl Into<Text>) -> Self {
        Self { prefix: Some(prefix.into()), ..Self::default() }
    }

    /// Sets the lower bound, which is included.
    #[must_use]
    pub fn start(self, start: impl Into<Text>) -> Self {
        Self { start: Some(start.into()), ..self }
    }

    /// Sets the upper bound, which is excluded.
    #[must_use]
    pub fn end(self, end: impl Into<Text>) -> Self {
        Self { end: Some(end.into()), ..self }
    }

    /// Stops after `limit` keys.
    #[must_use]
    pub fn limit(self, limit: u64) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// Sets whether to walk from the largest key down.
    #[must_use]
    pub fn reverse(self, reverse: bool) -> Self {
        Self { reverse, ..self }
    }

    /// Gives only these members of each object.
    #[must_use]
    pub fn fields(self, names: impl IntoIterator<Item = impl Into<Text>>) -> Self {
        Self { fields: Some(names.into_iter().map(Into::into).collect()), ..self }
    }

    /// Sets whether to leave the values out.
    #[must_use]
    pub fn keys_only(self, keys_only: bool) -> Self {
        Self { keys_only, ..self }
    }

    /// Sets whether to give the keys' deadlines.
    #[must_use]
    pub fn with_expiry(self, with_expiry: bool) -> Self {
        Self { with_expiry, ..self }
    }

    /// Whether it asks for each key with its whole value, and nothing else.
    pub(crate) fn is_plain(&self) -> bool {
        self.fields.is_none() && !self.keys_only && !self.with_expiry
    }
}
