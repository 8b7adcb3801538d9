//! Many independent requests for the price of one wait.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tinedb_proto::{Action, Reply, to_value};

use crate::results::decode;
use crate::{Client, Committed, Error, Expiry, Ops, Options, Result, Text};

/// Requests for [`Client::pipeline`]. Each is a transaction of its own, which succeeds or fails
/// alone, and they may run in any order. For all or nothing, use [`Ops`].
///
/// ```no_run
/// # async fn example(client: tinedb_client::Client) -> tinedb_client::Result<()> {
/// use tinedb_client::Pipeline;
///
/// let mut pipeline = Pipeline::new();
/// for user in 0..1000 {
///     pipeline.get(format!("visits:{user}"));
/// }
/// let mut total = 0;
/// for answer in client.pipeline(pipeline).await {
///     total += answer?.value::<i64>()?.unwrap_or(0);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "a pipeline does nothing until it is sent"]
pub struct Pipeline {
    actions: Vec<Action>,
    /// The requests that could not be encoded, by their place among all.
    refused: BTreeMap<usize, Error>,
}

/// What came of one request of a [`Pipeline`] that succeeded.
#[derive(Clone, Debug)]
pub struct Answer(Reply);

impl Pipeline {
    /// An empty pipeline.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many requests it has, which is the index of the next one's answer.
    pub fn len(&self) -> usize {
        self.actions.len() + self.refused.len()
    }

    /// Whether it has no request.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Reads `key`; see [`Answer::value`].
    pub fn get(&mut self, key: impl Into<Text>) {
        self.push(Ok(Action::Get { key: key.into() }));
    }

    /// Stores `value` under `key`.
    pub fn put(&mut self, key: impl Into<Text>, value: impl Serialize) {
        let value = to_value(&value).map_err(Error::encode);
        self.push(value.map(|value| Action::Put { key: key.into(), value }));
    }

    /// Stores `value` under `key`, with a deadline as `expiry` says.
    pub fn put_expiring(&mut self, key: impl Into<Text>, value: impl Serialize, expiry: Expiry) {
        self.push(crate::keys::put(key, value, expiry, None));
    }

    /// Removes `key`.
    pub fn delete(&mut self, key: impl Into<Text>) {
        self.push(Ok(Action::Delete { key: key.into() }));
    }

    /// Runs `ops` as one transaction; see [`Answer::committed`].
    pub fn run(&mut self, ops: Ops) {
        self.run_with(Options::default(), ops);
    }

    /// As [`run`](Self::run), with an ordering or a time limit.
    pub fn run_with(&mut self, options: Options, ops: Ops) {
        self.push(ops.finish().map(|ops| Action::Txn { ops, options }));
    }

    #[inline]
    fn push(&mut self, action: Result<Action>) {
        match action {
            Ok(action) => self.actions.push(action),
            Err(error) => _ = self.refused.insert(self.len(), error),
        }
    }
}

impl Answer {
    /// The value that a [`get`](Pipeline::get) found, if any.
    pub fn value<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        match &self.0 {
            Reply::Value(value) => value.as_ref().map(decode).transpose(),
            _ => Err(Error::Decode("only the answer to a `get` has a value".into())),
        }
    }

    /// The results of a [`run`](Pipeline::run).
    pub fn committed(self) -> Result<Committed> {
        Committed::of(self.0)
            .ok_or_else(|| Error::Decode("only the answer to a `run` has results".into()))
    }
}

impl Client {
    /// Sends the requests together, and gives a result for each, in their order. They share one
    /// time-out, and each is sent again after a broken connection just as a single call would be.
    pub async fn pipeline(&self, pipeline: Pipeline) -> Vec<Result<Answer>> {
        let (count, Pipeline { actions, mut refused }) = (pipeline.len(), pipeline);
        let mut sent = self.dispatcher.send_all(actions, &self.config).await;
        let result = |index| match refused.remove(&index) {
            Some(error) => Err(error),
            None => sent.next().expect("every other request was sent").map(Answer),
        };
        (0..count).map(result).collect()
    }
}
