//! Stores a batch in one transaction, over as many requests as it takes.

use indicatif::ProgressBar;
use tinedb_client::{Client, Commit, Error, ErrorCode, ServerError, Transaction};
use tinedb_proto::Op;

use super::batch::{Batch, Entry};
use crate::commands::{Failure, Result, progress};

/// Far below a server's default limit, and enough that round trips do not matter.
pub const REQUEST_BYTES: usize = 1 << 20;
/// Counted for each operation besides its key and value, which also bounds their number.
const OP_BYTES: usize = 64;

/// A server whose limits were lowered refuses a request and with it the transaction, so that starts
/// over with smaller ones.
pub async fn store(client: &Client, batch: &Batch) -> Result<Commit> {
    let bar = progress::keys("importing", Some(batch.entries.len()));
    let mut request_bytes = REQUEST_BYTES;
    loop {
        let txn = client.begin_bulk(false).await?;
        if send(&txn, batch, request_bytes, &bar).await? {
            return Ok(txn.commit().await?);
        }
        request_bytes /= 8;
        bar.set_position(0);
    }
}

/// Writes all of `batch` in `txn`. False if smaller requests than these may succeed.
pub async fn send(
    txn: &Transaction,
    batch: &Batch,
    request_bytes: usize,
    bar: &ProgressBar,
) -> Result<bool> {
    let mut rest = &batch.entries[..];
    while !rest.is_empty() {
        let request;
        (request, rest) = rest.split_at(fitting(rest, request_bytes));
        let puts =
            request.iter().map(|it| Op::Put { key: it.key.clone(), value: it.value.clone() });
        match txn.run(puts.collect()).await {
            Ok(_) => bar.inc(request.len() as u64),
            Err(Error::Server(error))
                if error.code == ErrorCode::LimitExceeded
                    && error.op.is_none()
                    && request.len() > 1 =>
            {
                return Ok(false);
            }
            Err(Error::Server(error)) => return Err(blame(error, request)),
            Err(error) => return Err(error.into()),
        }
    }
    for module in &batch.modules {
        let stored = txn.put_module(&module.name, &module.source).await;
        stored.map_err(|error| Failure::from(error).at(format!("line {}", module.line)))?;
    }
    Ok(true)
}

/// How many of `entries` go into the next request: at least one.
fn fitting(entries: &[Entry], mut room_bytes: usize) -> usize {
    let fits = |entry: &&Entry| {
        let bytes = entry.value.json_bytes(room_bytes).map(|it| it + entry.key.len() + OP_BYTES);
        bytes
            .and_then(|bytes| room_bytes.checked_sub(bytes))
            .map(|left| room_bytes = left)
            .is_some()
    };
    entries.iter().take_while(fits).count().max(1)
}

/// Names the line of the entry that the server refused, in place of its index in the request.
fn blame(mut error: ServerError, request: &[Entry]) -> Failure {
    let index = error.op.take().and_then(|path| path.first().copied());
    match index.or((request.len() == 1).then_some(0)).and_then(|index| request.get(index)) {
        Some(entry) => Failure::on_line(entry.line, error),
        None => error.into(),
    }
}
