//! Stores a batch in one transaction, over as many requests as it takes.

use tinedb_client::{Client, Commit, Error, ErrorCode, OpenTransaction, ServerError, Text};
use tinedb_proto::Op;

use super::batch::{Batch, Entry, Module};
use crate::commands::output::tell;
use crate::commands::{Failure, Result, progress};

/// Far below a server's default limit, and enough that round trips do not matter.
const REQUEST_BYTES: usize = 1 << 20;
/// Counted for each operation besides its key and value, which also bounds their number.
const OP_BYTES: usize = 64;

pub async fn store(client: &Client, batch: &Batch) -> Result<Commit> {
    let txn = stage(client, &batch.entries).await?;
    // Modules cannot be stored inside a transaction, so a failure puts the old ones back.
    let mut replaced = Vec::new();
    for module in &batch.modules {
        match replace(client, module).await {
            Ok(old_source) => replaced.push((&module.name, old_source)),
            Err(error) => {
                restore(client, replaced).await;
                return Err(Failure::from(error).at(format!("line {}", module.line)));
            }
        }
    }
    let commit = txn.commit().await;
    if commit.as_ref().is_err_and(|error| !matches!(error, Error::OutcomeUnknown(_))) {
        restore(client, replaced).await;
    }
    Ok(commit?)
}

/// Writes every entry in an open transaction. A server whose limits were lowered refuses a request
/// and with it the transaction, so that starts over with smaller ones.
async fn stage(client: &Client, entries: &[Entry]) -> Result<OpenTransaction> {
    let bar = progress::keys("importing", Some(entries.len()));
    let mut request_bytes = REQUEST_BYTES;
    let (mut txn, mut rest) = (client.begin().await?, entries);
    while !rest.is_empty() {
        let (request, later) = rest.split_at(fitting(rest, request_bytes));
        let puts =
            request.iter().map(|it| Op::Put { key: it.key.clone(), value: it.value.clone() });
        match txn.run(puts.collect()).await {
            Ok(_) => rest = later,
            Err(Error::Server(error))
                if error.code == ErrorCode::LimitExceeded
                    && error.op.is_none()
                    && request.len() > 1 =>
            {
                request_bytes /= 8;
                (txn, rest) = (client.begin().await?, entries);
            }
            Err(Error::Server(error)) => return Err(blame(error, request)),
            Err(error) => return Err(error.into()),
        }
        bar.set_position((entries.len() - rest.len()) as u64);
    }
    Ok(txn)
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

/// Stores `module`, and returns the source that it replaced.
async fn replace(client: &Client, module: &Module) -> Result<Option<Text>, Error> {
    let old_source = match client.get_module(&module.name).await {
        Err(error) if error.code() == Some(ErrorCode::NotFound) => None,
        source => Some(source?),
    };
    client.put_module(&module.name, &module.source).await?;
    Ok(old_source)
}

async fn restore(client: &Client, replaced: Vec<(&Text, Option<Text>)>) {
    for (name, old_source) in replaced.into_iter().rev() {
        let restored = match old_source {
            Some(source) => client.put_module(name, source).await.map(drop),
            None => client.delete_module(name).await,
        };
        if let Err(error) = restored {
            tell("note", &format!("the module `{name}` stays as it was imported: {error}"));
        }
    }
}
