//! The results of a list of operations, read as the caller's types.

use serde::de::DeserializeOwned;
use tinedb_proto::{Reply, TxnReply, from_value};

use crate::{Error, Item, Result, ServerError, Stats, Text, Value};

/// A transaction that was sent as one request, and committed unless it was a dry run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Committed {
    /// One result for each top-level operation.
    pub results: Results,
    /// The version of the store at which it took effect.
    pub version: u64,
    /// What it took.
    pub stats: Stats,
    /// After a [dry run](crate::Options::dry_run), what it would have written, in key order and with
    /// null for a delete.
    pub writes: Option<Vec<Item>>,
}

impl Committed {
    /// `None` if `reply` answers another kind of request.
    pub(crate) fn of(reply: Reply) -> Option<Self> {
        let (reply, notes) = reply.into_parts();
        let (TxnReply { results, version, stats }, writes) = match reply {
            Reply::Txn(reply) => (reply, None),
            Reply::DryRun { reply, writes } => (*reply, Some(writes)),
            _ => return None,
        };
        Some(Self { results: Results(results, notes.output), version, stats, writes })
    }
}

/// A module that was stored.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loaded {
    /// The names of its functions.
    pub functions: Vec<Text>,
    /// Its likely mistakes, each as `module:line: message`.
    pub warnings: Vec<Text>,
}

/// One result for each operation of a list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Results(pub(crate) Vec<Value>, pub(crate) Vec<Text>);

impl Results {
    /// The result of the operation at `index`. Ask for an `Option` where it may be null.
    pub fn get<T: DeserializeOwned>(&self, index: usize) -> Result<T> {
        decode(self.at(index)?)
    }

    /// The results of the future that the `join` at `index` joined.
    pub fn joined(&self, index: usize) -> Result<Results> {
        Self::nested(self.at(index)?)
    }

    /// The results of the `try` at `index`, or the error that undid it.
    pub fn tried(&self, index: usize) -> Result<Result<Results, ServerError>> {
        let outcome = self.at(index)?;
        match (outcome.get("ok"), outcome.get("error")) {
            (Some(results), None) => Self::nested(results).map(Ok),
            (None, Some(error)) => decode(error).map(Err),
            _ => Err(Error::Decode(format!("result {index} is not that of a `try`"))),
        }
    }

    /// The results as they came.
    pub fn values(&self) -> &[Value] {
        &self.0
    }

    /// The lines that the request's procedures printed. [`ServerError::output`] has those of a
    /// request that failed.
    pub fn output(&self) -> &[Text] {
        &self.1
    }

    fn at(&self, index: usize) -> Result<&Value> {
        let count = self.0.len();
        self.0.get(index).ok_or_else(|| Error::Decode(format!("no result {index} among {count}")))
    }

    fn nested(value: &Value) -> Result<Self> {
        let results = value.as_array().map(|results| Self(results.to_vec(), Vec::new()));
        results.ok_or_else(|| Error::Decode(format!("{} is no list of results", value.kind())))
    }
}

pub(crate) fn decode<T: DeserializeOwned>(value: &Value) -> Result<T> {
    from_value(value).map_err(|error| Error::Decode(error.message))
}
