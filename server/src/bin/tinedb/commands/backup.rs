//! `tinedb backup` and `tinedb restore`.

use std::io::{self, BufWriter};
use std::iter;
use std::path::{Path, PathBuf};

use serde_json::json;
use tinedb_client::{Client, Scan, Value};
use tokio::signal::unix::{SignalKind, signal};

use super::destination::Destination;
use super::input::{self, in_file};
use super::output::{print, tell};
use super::{Failure, Remote, Result, bulk, progress};
use crate::formats::Records;
use crate::formats::backup::{Counts, Reader, Writer};

const BUFFER_BYTES: usize = 64 << 10;

#[derive(clap::Args)]
pub struct RestoreFlags {
    /// What `tinedb backup` wrote; - is standard input
    file: PathBuf,
    /// Only check that the file is whole; this needs no server
    #[arg(long)]
    check: bool,
}

pub async fn backup(remote: &Remote, path: &Path) -> Result<()> {
    let client = remote.connect().await?;
    let unwritable = |error: io::Error| match path == "-" {
        true => Failure::new(format!("cannot write to standard output: {error}")),
        false => Failure::new(format!("cannot be written: {error}")).at(path.display()),
    };
    // A signal would end the process and leave its temporary file. A pipe has none, and a write to
    // it may block, so there the signal keeps its usual effect.
    let stopped = stop_signal(Destination::is_replaced(path)).map_err(unwritable)?;
    let destination = Destination::open(path).map_err(unwritable)?;
    let counts = tokio::select! {
        counts = write(&client, &destination, unwritable) => counts?,
        () = stopped => {
            return Err(Failure::new("interrupted, so no backup was made"));
        }
    };
    let is_standard_output = destination.is_standard_output();
    destination.finish().map_err(unwritable)?;
    if is_standard_output { Ok(()) } else { print(&counts) }
}

async fn write(
    client: &Client,
    destination: &Destination,
    unwritable: impl Fn(io::Error) -> Failure,
) -> Result<Counts> {
    let output = BufWriter::with_capacity(BUFFER_BYTES, destination.file());
    let mut writer = Writer::new(output).map_err(&unwritable)?;
    let write = |content| writer.write(&content).map_err(&unwritable);
    bulk::read(client, Scan::all(), true, write, progress::keys("backing up", None)).await?;
    writer.finish().map_err(unwritable)
}

/// Ends at SIGINT or SIGTERM if they are to be caught, and otherwise never.
fn stop_signal(catches: bool) -> io::Result<impl Future<Output = ()>> {
    let signals = match catches {
        true => Some((signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?)),
        false => None,
    };
    Ok(async move {
        let Some((mut interrupt, mut terminate)) = signals else {
            return std::future::pending().await;
        };
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

pub async fn restore(remote: &Remote, RestoreFlags { file, check }: RestoreFlags) -> Result<()> {
    let source = input::open(&file)?;
    let spinner = progress::spinner("checking");
    let counts = Reader::new(source.pass()).and_then(Reader::check).map_err(in_file(&file))?;
    drop(spinner);
    if check {
        return print(&counts);
    }

    let client = remote.connect().await?;
    let had_keys = client.scan::<Value>(Scan::all().limit(1)).next().await?.is_some();
    let records = || {
        let mut reader = Reader::new(source.pass())?;
        Ok(Box::new(iter::from_fn(move || reader.read().transpose())) as Records)
    };
    let bar = progress::keys("restoring", Some(counts.keys));
    let commit = bulk::store(&client, &file, records, bar).await?;
    if had_keys {
        tell("note", "the server was not empty; keys and modules that the backup lacks were kept");
    }
    print(&json!({ "keys": counts.keys, "modules": counts.modules, "version": commit.version }))
}
