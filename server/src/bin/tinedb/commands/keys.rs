//! The commands that read and write single keys, or send a list of operations.

use std::path::Path;

use serde_json::json;
use tinedb_client::{ErrorCode, Expiry, ServerError, Text, Value};
use tinedb_proto::{Limits, TxnReply, json, quote};

use super::output::print;
use super::procedures::tell_output;
use super::{Remote, Result, input, values};

/// A transaction's reply, as HTTP has it.
#[derive(serde::Serialize)]
struct Printed<'a> {
    #[serde(flatten)]
    reply: TxnReply,
    #[serde(skip_serializing_if = "Option::is_none")]
    writes: Option<&'a [tinedb_proto::Item]>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    output: &'a [Text],
}

pub async fn get(remote: &Remote, key: &str) -> Result<()> {
    let value: Option<Value> = remote.connect().await?.get(key).await?;
    print(&value.ok_or_else(|| no_such_key(key))?)
}

pub fn no_such_key(key: &str) -> ServerError {
    ServerError::new(ErrorCode::NotFound, format!("the key {} has no value", quote(key)))
}

pub async fn put(remote: &Remote, key: &str, value: &str, expiry: Option<Expiry>) -> Result<()> {
    let (value, client) = (values::read(value)?, remote.connect().await?);
    match expiry {
        Some(expiry) => client.put_expiring(key, value, expiry).await?,
        None => client.put(key, value).await?,
    }
    print(&json!({ "ok": true }))
}

pub async fn patch(remote: &Remote, key: &str, patch: &str) -> Result<()> {
    let patch = values::read(patch)?;
    remote.connect().await?.patch(key, patch).await?;
    print(&json!({ "ok": true }))
}

pub async fn delete(remote: &Remote, key: &str) -> Result<()> {
    remote.connect().await?.delete(key).await?;
    print(&json!({ "ok": true }))
}

pub async fn txn(remote: &Remote, file: &Path) -> Result<()> {
    let body = input::read(file)?;
    let (ops, options) = json::decode_txn(body.as_bytes(), &Limits::widest())?;
    let outcome = remote.connect().await?.run_with(options, ops.iter().cloned().collect()).await;
    let done = outcome.inspect_err(|error| tell_output(&Err(error.clone())))?;
    let results = done.results.values().to_vec();
    let reply = TxnReply { results, version: done.version, stats: done.stats };
    print(&Printed { reply, writes: done.writes.as_deref(), output: done.results.output() })
}
