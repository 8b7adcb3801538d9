//! The commands that stand for one route each.

use std::path::Path;

use serde_json::json;
use tinedb_client::{ErrorCode, Scan, ServerError, Text, TuningSetting, Value};
use tinedb_proto::{Limits, TxnReply, json, quote};

use super::input;
use super::output::{Output, print, tell};
use super::{Failure, Remote, Result};

#[derive(clap::Args)]
pub struct ScanFlags {
    /// Only keys that begin with this
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    prefix: Option<Text>,
    /// Only keys from this one on
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    start: Option<Text>,
    /// Only keys below this one
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    end: Option<Text>,
    /// At most this many keys [default: all]
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// From the largest key down
    #[arg(long)]
    reverse: bool,
}

#[derive(clap::Args)]
pub struct TuningFlags {
    /// Let the tuner choose, and restart its search
    #[arg(long, conflicts_with = "top_level")]
    auto: bool,
    /// Fix how many long transactions run at once
    #[arg(long, value_name = "T", requires = "futures_per_txn")]
    top_level: Option<usize>,
    /// Fix how many workers each of them may use
    #[arg(long, value_name = "C", requires = "top_level")]
    futures_per_txn: Option<usize>,
}

pub async fn get(remote: &Remote, key: &str) -> Result<()> {
    let value: Option<Value> = remote.connect().await?.get(key).await?;
    print(&value.ok_or_else(|| {
        ServerError::new(ErrorCode::NotFound, format!("the key {} has no value", quote(key)))
    })?)
}

pub async fn put(remote: &Remote, key: &str, json: &str) -> Result<()> {
    let value = argument(json)?;
    remote.connect().await?.put(key, value).await?;
    print(&json!({ "ok": true }))
}

pub async fn delete(remote: &Remote, key: &str) -> Result<()> {
    remote.connect().await?.delete(key).await?;
    print(&json!({ "ok": true }))
}

/// Prints what `GET /v1/kv` would if a page had no bound, one item a line, as the pages arrive.
pub async fn scan(remote: &Remote, flags: ScanFlags) -> Result<()> {
    let mut scan = Scan::all().reverse(flags.reverse);
    (scan.prefix, scan.start, scan.end) = (flags.prefix, flags.start, flags.end);
    // One key more than is printed tells whether the range goes on.
    scan.limit = flags.limit.map(|limit| limit.saturating_add(1));
    let mut items = remote.connect().await?.scan::<Value>(scan);

    let mut output = Output::new();
    output.text("{\"items\":[")?;
    let (mut printed, mut last_key, mut next) = (0, None, None);
    while let Some(item) = items.next().await? {
        if flags.limit == Some(printed) {
            next = if flags.reverse { last_key } else { Some(item.key) };
            break;
        }
        output.text(if printed == 0 { "\n" } else { ",\n" })?;
        output.json(&item)?;
        (printed, last_key) = (printed + 1, Some(item.key));
    }
    output.text(if printed == 0 { "],\"next\":" } else { "\n],\"next\":" })?;
    output.json(&next)?;
    output.text("}\n")?;
    output.finish()
}

pub async fn txn(remote: &Remote, file: &Path) -> Result<()> {
    let body = input::read(file)?;
    let (ops, options) = json::decode_txn(body.as_bytes(), &Limits::widest())?;
    let done = remote.connect().await?.run_with(options, ops.iter().cloned().collect()).await?;
    let results = done.results.values().to_vec();
    print(&TxnReply { results, version: done.version, stats: done.stats })
}

pub async fn load(remote: &Remote, file: &Path) -> Result<()> {
    let stem = file.file_stem().and_then(|stem| stem.to_str()).filter(|stem| *stem != "-");
    let name = stem.ok_or_else(|| {
        Failure::new("a module is named after its file, so give one such as bank.luau")
    })?;
    let source = input::read(file)?;
    let loaded = remote.connect().await?.load_module(name, source).await?;
    let mut reply = json!({ "functions": loaded.functions });
    if !loaded.warnings.is_empty() {
        loaded.warnings.iter().for_each(|warning| tell("warning", warning));
        reply["warnings"] = json!(loaded.warnings);
    }
    print(&reply)
}

pub async fn call(remote: &Remote, function: &str, args: &[String]) -> Result<()> {
    let args = args.iter().map(|json| argument(json)).collect::<Result<Vec<_>>>()?;
    print(&remote.connect().await?.call::<Value>(function, args).await?)
}

pub async fn tuning(remote: &Remote, flags: TuningFlags) -> Result<()> {
    let client = remote.connect().await?;
    let setting = match flags.top_level.zip(flags.futures_per_txn) {
        Some((top_level, futures_per_txn)) => TuningSetting::Fixed { top_level, futures_per_txn },
        None if flags.auto => TuningSetting::Auto,
        None => return print(&client.tuning().await?),
    };
    print(&client.set_tuning(setting).await.map_err(Failure::of_change)?)
}

fn argument(json: &str) -> Result<Value> {
    json::decode_value(json.as_bytes(), &Limits::widest()).map_err(|mut error| {
        if json.starts_with(char::is_alphabetic) {
            error.message += "; in a shell, a string is written '\"like this\"'";
        }
        Failure::from(error).at(format!("the argument {}", quote(json)))
    })
}
