//! `tinedb import`: checks a whole file, and then stores its rows in one transaction.

use std::path::PathBuf;

use serde::Serialize;

use super::input::{self, in_file};
use super::output::{print, tell};
use super::{Remote, Result, bulk, progress};
use crate::formats::import::{Counts, Import, Options};

#[derive(clap::Args)]
pub struct Flags {
    /// CSV, TSV, JSON Lines or a JSON array; - is standard input
    file: PathBuf,
    #[command(flatten)]
    options: Options,
}

#[derive(Serialize)]
struct Summary {
    #[serde(flatten)]
    counts: Counts,
    version: u64,
}

pub async fn run(remote: &Remote, Flags { file, options }: Flags) -> Result<()> {
    let source = input::open(&file)?;
    let spinner = progress::spinner("checking");
    let import = Import::examine(&source, &file, &options).map_err(in_file(&file))?;
    drop(spinner);
    import.notes().iter().for_each(|note| tell("note", note));

    let (client, counts) = (remote.connect().await?, import.counts);
    let bar = progress::keys("importing", Some(counts.keys));
    let commit = bulk::store(&client, &file, || import.records(), bar).await?;
    print(&Summary { counts, version: commit.version })
}
