//! `tinedb export`: one snapshot, streamed a page at a time.

use std::io::{self, IsTerminal};
use std::time::Duration;

use serde_json::json;
use tinedb_client::{Ops, Scan, Transaction, Value};

use super::output::Output;
use super::{Remote, Result, progress};

const HEARTBEAT: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Flags {
    /// Only keys that begin with this
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    prefix: Option<String>,
    /// Also the stored modules, as lines of {"module","source"}
    #[arg(long)]
    modules: bool,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(flags: Flags) -> Result<()> {
    let client = flags.remote.connect().await?;
    let snapshot = client.begin_bulk(true).await?;
    let heartbeat = tokio::spawn(keep_open(snapshot.clone()));
    let written = write(&snapshot, flags).await;
    heartbeat.abort();
    // The output is whole or not whatever becomes of this, and the server expires the snapshot.
    let _ = snapshot.rollback().await;
    written
}

async fn write(txn: &Transaction, flags: Flags) -> Result<()> {
    let mut output = Output::new();
    if flags.modules {
        for module in txn.module_sources().await? {
            output.line(&json!({ "module": module.key, "source": module.value }))?;
        }
    }
    let counter = (!io::stdout().is_terminal()).then(|| progress::keys("exporting", None));
    let mut items = txn.scan::<Value>(flags.prefix.map_or_else(Scan::all, Scan::prefix));
    while let Some(item) = items.next().await? {
        output.line(&item)?;
        counter.iter().for_each(|counter| counter.inc(1));
    }
    output.finish()
}

/// A slow reader of the output must not make the transaction look abandoned.
async fn keep_open(txn: Transaction) {
    loop {
        tokio::time::sleep(HEARTBEAT).await;
        if txn.run(Ops::new()).await.is_err() {
            return;
        }
    }
}
