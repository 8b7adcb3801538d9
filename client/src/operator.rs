//! The routes for operators that the wire protocol lacks. Each is one HTTP request.

use serde::{Deserialize, Serialize};
use tinedb_proto::{Limits, json};

use crate::results::decode;
use crate::{Client, Error, ProcedureFigures, RecentCalls, Result, Text, Value};

/// A long transaction that is running or queued, or any that waits for a change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Running {
    /// What [`Client::cancel`] takes.
    pub id: u64,
    /// The first function that it calls, or a count of its operations.
    pub procedure: Text,
    /// `running`, `queued` or `waiting`.
    pub state: Text,
    /// The time since it was queued.
    pub age_ms: u64,
    /// The futures that it has forked so far.
    pub futures: u64,
}

impl Client {
    /// The long transactions, oldest first.
    pub async fn running(&self) -> Result<Vec<Running>> {
        let reply = self.get_json("/v1/running").await?;
        decode(reply.get("transactions").ok_or_else(Error::wrong_reply)?)
    }

    /// The calls, errors and latency of each procedure since the server started.
    pub async fn procedures(&self) -> Result<Vec<ProcedureFigures>> {
        let reply = self.get_json("/v1/procedures").await?;
        decode(reply.get("procedures").ok_or_else(Error::wrong_reply)?)
    }

    /// The latest requests that failed or were slow.
    pub async fn recent_calls(&self) -> Result<RecentCalls> {
        decode(&self.get_json("/v1/calls").await?)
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

    async fn get_json(&self, path: &str) -> Result<Value> {
        let body = self.http("GET", path).await?;
        json::decode_value(&body, &Limits::widest()).map_err(|_| Error::wrong_reply())
    }

    async fn http(&self, method: &str, path: &str) -> Result<Vec<u8>> {
        // These are answered at once, so any wait is silence.
        let timeout = self.config.timeout;
        let limit = self.config.silence_timeout.map_or(timeout, |silence| silence.min(timeout));
        let reply =
            tokio::time::timeout(limit, self.dispatcher.nodes.current().request(method, path));
        reply.await.map_err(|_| Error::Timeout(limit))?
    }
}
