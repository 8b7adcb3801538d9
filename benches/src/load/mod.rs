//! `tinedb-bench load`: runs a workload on a server, reports on it, and checks its invariants.
//!
//! A `workload` makes `request`s, the `driver` paces them, and a `target` translates them for one
//! kind of server. All of it runs on one thread, to leave the other cores to the server.

mod driver;
mod flags;
mod report;
mod request;
mod rivals;
mod tally;
mod target;
mod workload;

use std::io::Write;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use driver::Driver;
pub use flags::Flags;
use report::Report;
use rivals::Rivals;
use target::Target;
use workload::Workload;

#[tokio::main(flavor = "current_thread")]
pub async fn run(flags: &Flags, out: &mut impl Write) -> Result<()> {
    let workload = Arc::new(Workload::new(flags)?);
    let data = workload.data();
    let mut target = Target::open(flags).await?;
    target.load(&data, &progress("loading")).await.context("cannot load the data")?;

    let mut connections = Vec::new();
    for _ in 0..workload.clients {
        connections.push(target.connect().await?);
    }
    let mut rivals = Vec::new();
    for (rival, rate) in workload.rivals() {
        rivals.push(Rivals::connect(&target, rival, rate).await?);
    }
    let mut driver = Driver::new(flags, Arc::clone(&workload), connections, rivals)?;
    let mut broken = driver.run(flags.warmup, &progress("warming up")).await?.tally.objections;
    let mut measurement = driver.run(flags.duration, &progress("measuring")).await?;

    broken.append(&mut measurement.tally.objections);
    for connection in driver.into_connections() {
        broken.extend(connection.close().await.context("cannot check the ledgers")?);
    }
    if !flags.skip_check {
        broken.extend(target.check(&data).await.context("cannot check the invariants")?);
    }

    let report = Report::new(flags, &workload, measurement, &broken);
    let written = if flags.json { report.write_json(out) } else { report.write_table(out) };
    // First, so that a closed pipe cannot hide it.
    ensure!(broken.is_empty(), "an invariant is broken:\n  {}", broken.join("\n  "));
    Ok(written?)
}

/// A bar on standard error, if that is a terminal.
fn progress(stage: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix:<10} {bar:40} {elapsed:>3} {msg}");
    ProgressBar::no_length()
        .with_style(style.expect("the template is valid"))
        .with_prefix(stage)
        .with_finish(ProgressFinish::AndClear)
}
