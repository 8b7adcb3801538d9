//! Moves any amount of data out of a server or into it, in one transaction.

use std::path::Path;
use std::time::Duration;

use indicatif::ProgressBar;
use tinedb_client::{
    Client, Commit, Error, ErrorCode, Item, OpenTransaction, Ops, Scan, Transaction,
};
use tinedb_proto::{Entry, Expiry, Op};
use tokio::task::JoinSet;

use super::input::in_file;
use super::{Failure, Result};
use crate::formats::{self, Content, Record, Records};

/// Far below a server's default limit, and enough that round trips do not matter.
const REQUEST_BYTES: usize = 1 << 20;
/// Counted for each operation besides its key and value, which also bounds their number.
const OP_BYTES: usize = 64;
const HEARTBEAT: Duration = Duration::from_millis(250);
const ROLLBACK_TIME: Duration = Duration::from_secs(1);

/// Gives `write` the modules, if wanted, and then the `keys` of one snapshot.
pub async fn read(
    client: &Client,
    keys: Scan,
    with_modules: bool,
    mut write: impl FnMut(Content) -> Result<()>,
    bar: ProgressBar,
) -> Result<()> {
    let snapshot = client.begin_bulk(true).await?;
    let _heartbeat = keep_open(&snapshot);
    let written = async {
        if with_modules {
            for Item { key: name, value: source } in snapshot.module_sources().await? {
                write(Content::Module { name, source })?;
            }
        }
        let mut items = snapshot.scan(keys.with_expiry(true));
        while let Some(entry) = items.next_entry().await? {
            write(Content::Key(entry))?;
            bar.inc(1);
        }
        Ok(())
    };
    let written = written.await;
    release(snapshot).await;
    written
}

/// Stores all of `file`'s `records`, or none. A server whose limits were lowered refuses a request
/// and with it the transaction, so that starts over with smaller ones.
pub async fn store<'a>(
    client: &Client,
    file: &Path,
    records: impl Fn() -> formats::Result<Records<'a>>,
    bar: ProgressBar,
) -> Result<Commit> {
    let mut request_bytes = REQUEST_BYTES;
    loop {
        let records = records().map_err(in_file(file))?;
        let txn = client.begin_bulk(false).await?;
        let _heartbeat = keep_open(&txn);
        let stop = match send(&txn, records, request_bytes, &bar).await {
            Ok(()) => return Ok(txn.commit().await?),
            Err(stop) => stop,
        };
        release(txn).await;
        match stop {
            Stop::RequestTooLarge => request_bytes /= 8,
            Stop::File(failure) => return Err(in_file(file)(failure)),
            Stop::Other(error) => return Err(error.into()),
        }
        bar.set_position(0);
    }
}

enum Stop {
    /// Smaller requests may succeed.
    RequestTooLarge,
    /// The file is at fault.
    File(Failure),
    Other(Error),
}

async fn send(
    txn: &Transaction,
    records: Records<'_>,
    request_bytes: usize,
    bar: &ProgressBar,
) -> Result<(), Stop> {
    let mut upload = Upload { txn, bar, puts: Vec::new(), bytes: 0, in_flight: JoinSet::new() };
    for record in records {
        let Record { line, content } = record.map_err(|refusal| Stop::File(refusal.into()))?;
        match content {
            Content::Key(Entry { key, value, expires_at_ms, .. }) => {
                let value_bytes = value.json_bytes(request_bytes).unwrap_or(request_bytes);
                let bytes = key.len() + value_bytes + OP_BYTES;
                if upload.bytes + bytes > request_bytes {
                    upload.send().await?;
                }
                let put = match expires_at_ms.map(Expiry::AtMs) {
                    Some(expiry) => Op::PutExpiring { key, value, expiry },
                    None => Op::Put { key, value },
                };
                upload.puts.push((line, put));
                upload.bytes += bytes;
            }
            Content::Module { name, source } => {
                upload.settle().await?;
                txn.put_module(name, source).await.map_err(|error| blame(error, &[line]))?;
            }
        }
    }
    upload.send().await?;
    upload.settle().await
}

/// Gathers one request while the server works on the last.
struct Upload<'a> {
    txn: &'a Transaction,
    bar: &'a ProgressBar,
    /// Each with its line.
    puts: Vec<(usize, Op)>,
    bytes: usize,
    in_flight: JoinSet<Result<(), Stop>>,
}

impl Upload<'_> {
    async fn send(&mut self) -> Result<(), Stop> {
        self.settle().await?;
        let (lines, puts): (Vec<_>, Vec<_>) = self.puts.drain(..).unzip();
        let (txn, bar) = (self.txn.clone(), self.bar.clone());
        self.bytes = 0;
        self.in_flight.spawn(async move {
            txn.run(puts.into_iter().collect()).await.map_err(|error| blame(error, &lines))?;
            bar.inc(lines.len() as u64);
            Ok(())
        });
        Ok(())
    }

    async fn settle(&mut self) -> Result<(), Stop> {
        let sent = self.in_flight.join_next().await;
        sent.map_or(Ok(()), |sent| sent.expect("sending neither panics nor is aborted"))
    }
}

/// Names the line that the server refused, in place of its index in the request.
fn blame(error: Error, lines: &[usize]) -> Stop {
    let Error::Server(mut error) = error else { return Stop::Other(error) };
    let index = error.op.take().and_then(|path| path.first().copied());
    match index.or((lines.len() == 1).then_some(0)).and_then(|index| lines.get(index)) {
        Some(line) => Stop::File(Failure::from(error).at(format!("line {line}"))),
        None if error.code == ErrorCode::LimitExceeded && !lines.is_empty() => {
            Stop::RequestTooLarge
        }
        None => Stop::Other(Error::Server(error)),
    }
}

/// A slow file must not make the transaction look abandoned. Dropping the result ends the heartbeat.
fn keep_open(txn: &Transaction) -> JoinSet<()> {
    let (txn, mut heartbeat) = (txn.clone(), JoinSet::new());
    heartbeat.spawn(async move {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            if txn.run(Ops::new()).await.is_err() {
                return;
            }
        }
    });
    heartbeat
}

/// A courtesy, which is not worth a long wait: the server expires what is left idle.
async fn release(txn: OpenTransaction) {
    let _ = tokio::time::timeout(ROLLBACK_TIME, txn.rollback()).await;
}
