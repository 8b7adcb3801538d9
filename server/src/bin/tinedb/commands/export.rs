//! `tinedb export`: one snapshot, as JSON Lines.

use indicatif::ProgressBar;
use serde_json::json;
use tinedb_client::Scan;

use super::output::{self, Output};
use super::{Remote, Result, bulk, progress};
use crate::formats::Content;

#[derive(clap::Args)]
pub struct Flags {
    /// Only keys that begin with this
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    prefix: Option<String>,
    /// Also the stored modules, as lines of {"module","source"}
    #[arg(long)]
    modules: bool,
}

pub async fn run(remote: &Remote, flags: Flags) -> Result<()> {
    let client = remote.connect().await?;
    let keys = flags.prefix.map_or_else(Scan::all, Scan::prefix);
    let bar = match output::is_terminal() {
        true => ProgressBar::hidden(),
        false => progress::keys("exporting", None),
    };
    let mut output = Output::new();
    let write = |content| match content {
        Content::Key(entry) => output.line(&entry),
        Content::Module { name, source } => {
            output.line(&json!({ "module": name, "source": source }))
        }
    };
    bulk::read(&client, keys, flags.modules, write, bar).await?;
    output.finish()
}
