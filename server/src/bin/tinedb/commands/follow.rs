//! `tinedb watch` and `tinedb live`, which print a line of JSON for each event as it comes.

use serde::Serialize;
use tinedb_client::{Change, Text, Value, Watch};

use super::output::{Output, tell};
use super::{Failure, Remote, Result, values};

#[derive(clap::Args)]
pub struct WatchFlags {
    /// Only this key
    #[arg(long, allow_hyphen_values = true, conflicts_with_all = ["prefix", "start", "end"])]
    key: Option<Text>,
    /// Only keys that begin with this
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    prefix: Option<Text>,
    /// Only keys from this one on
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    start: Option<Text>,
    /// Only keys below this one
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    end: Option<Text>,
    /// First print what the keys hold now, as if one commit had written them
    #[arg(long, conflicts_with = "after")]
    initial: bool,
    /// Resume just after the line that had this cursor
    #[arg(long, value_name = "CURSOR")]
    after: Option<Text>,
    /// Stop after this many commits
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

#[derive(clap::Args)]
pub struct LiveFlags {
    /// The procedure, which may only read
    #[arg(value_name = "MODULE.FUNCTION")]
    function: String,
    /// Its arguments: JSON, bare words for strings, or - for standard input
    #[arg(value_name = "ARG")]
    args: Vec<String>,
    /// Stop after this many results
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

#[derive(Serialize)]
struct Line<'a> {
    version: u64,
    changes: &'a [Change],
    cursor: &'a Text,
}

pub async fn watch(remote: &Remote, flags: WatchFlags) -> Result<()> {
    let mut watch = Watch::all().initial(flags.initial);
    (watch.key, watch.after) = (flags.key, flags.after);
    (watch.prefix, watch.start, watch.end) = (flags.prefix, flags.start, flags.end);
    let mut watcher = remote.connect().await?.watch(watch).await?;
    tell("note", &format!("watching the commits after version {}", watcher.version()));
    if flags.initial {
        let items = watcher.take_initial().into_iter();
        let changes: Vec<_> = items.map(|it| Change::new(it.key, Some(it.value), false)).collect();
        print(&Line { version: watcher.version(), changes: &changes, cursor: watcher.cursor() })?;
    }
    for _ in 0..flags.count.unwrap_or(u64::MAX) {
        let commit = watcher.next().await?;
        print(&Line {
            version: commit.version,
            changes: &commit.changes,
            cursor: watcher.cursor(),
        })?;
    }
    Ok(())
}

pub async fn live(remote: &Remote, flags: LiveFlags) -> Result<()> {
    let args = flags.args.iter().map(|word| values::read(word)).collect::<Result<Vec<_>>>()?;
    let mut live = remote.connect().await?.live::<Value>(flags.function.as_str(), args).await?;
    let mut left = flags.count.unwrap_or(u64::MAX);
    while left > 0 {
        match live.next().await? {
            Ok(update) => {
                print(&update.result)?;
                left -= 1;
            }
            Err(error) => {
                error.output().iter().for_each(|line| tell("print", line));
                if let Failure::Message(message) = error.into() {
                    tell("error", &message);
                }
            }
        }
    }
    Ok(())
}

fn print(line: &impl Serialize) -> Result<()> {
    let mut output = Output::new();
    output.line(line)?;
    output.finish()
}
