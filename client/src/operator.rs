//! The routes for operators that the wire protocol lacks. Each is one HTTP request.

use serde::{Deserialize, Serialize};
use tinedb_proto::{Limits, json};

use crate::results::decode;
use crate::{Client, Error, Result, Text};

/// A long transaction that is running or queued.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Running {
    /// What [`Client::cancel`] takes.
    pub id: u64,
    /// The first function that it calls, or a count of its operations.
    pub procedure: Text,
    /// `running` or `queued`.
    pub state: Text,
    /// The time since it was queued.
    pub age_ms: u64,
    /// The futures that it has forked so far.
    pub futures: u64,
}

impl Client {
    /// The long transactions, oldest first.
    pub async fn running(&self) -> Result<Vec<Running>> {
        let body = self.http("GET", "/v1/running").await?;
        let reply =
            json::decode_value(&body, &Limits::widest()).map_err(|_| Error::wrong_reply())?;
        decode(reply.get("transactions").ok_or_else(Error::wrong_reply)?)
    }

    /// Fails the long transaction `id` and undoes its writes, unless it is already committing. One
    /// that has ended is `not_found`.
    pub async fn cancel(&self, id: u64) -> Result<()> {
        self.http("POST", &format!("/v1/running/{id}/cancel")).await.map(drop)
    }

    /// The server's metrics, in Prometheus's text format.
    pub async fn metrics(&self) -> Result<String> {
        String::from_utf8(self.http("GET", "/metrics").await?).map_err(|_| Error::wrong_reply())
    }

    async fn http(&self, method: &str, path: &str) -> Result<Vec<u8>> {
        // These are answered at once, so any wait is silence.
        let timeout = self.config.timeout;
        let limit = self.config.silence_timeout.map_or(timeout, |silence| silence.min(timeout));
        let reply = tokio::time::timeout(limit, self.dispatcher.endpoint.request(method, path));
        reply.await.map_err(|_| Error::Timeout(limit))?
    }
}
