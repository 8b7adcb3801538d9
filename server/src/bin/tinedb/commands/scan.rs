//! `tinedb scan`.

use serde_json::json;
use tinedb_client::{Item, Scan, Scanner, Text, Value};

use super::output::{self, Output, tell};
use super::{Remote, Result, table};
use crate::formats::typed;

/// How many keys a terminal gets without `--limit`.
const PAGE_KEYS: u64 = 50;

#[derive(clap::Args)]
pub struct Flags {
    /// Only keys that begin with this
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    prefix: Option<Text>,
    /// Only keys from this one on
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    start: Option<Text>,
    /// Only keys below this one
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    end: Option<Text>,
    /// At most this many keys [default: all, or 50 on a terminal]
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// From the largest key down
    #[arg(long)]
    reverse: bool,
}

/// Prints what `GET /v1/kv` would if a page had no bound, one item a line, as the pages arrive.
pub async fn run(remote: &Remote, flags: Flags) -> Result<()> {
    let limit = flags.limit.or(output::is_terminal().then_some(PAGE_KEYS));
    let mut scan = Scan::all().reverse(flags.reverse);
    (scan.prefix, scan.start, scan.end) = (flags.prefix, flags.start, flags.end);
    // One key more than is printed tells whether the range goes on.
    scan.limit = limit.map(|limit| limit.saturating_add(1));
    let items = remote.connect().await?.scan::<Value>(scan);

    if output::is_terminal() {
        let mut rows = Vec::new();
        let next = walk(items, limit, flags.reverse, |item| {
            rows.push([item.key.to_string(), item.value.to_string()]);
            Ok(())
        });
        let next = next.await?;
        table::print(["KEY", "VALUE"], rows)?;
        if let Some(next) = next {
            let (flag, key) = (if flags.reverse { "--end" } else { "--start" }, typed(&next));
            tell("note", &format!("there are more; go on with {flag} {key}, or raise --limit"));
        }
        return Ok(());
    }

    let (mut output, mut is_empty) = (Output::new(), true);
    let next = walk(items, limit, flags.reverse, |item| {
        output.text(if std::mem::take(&mut is_empty) { "{\"items\":[\n" } else { ",\n" })?;
        output.json(item)
    });
    let next = json!(next.await?);
    output.text(if is_empty { "{\"items\":[" } else { "\n" })?;
    output.text(&format!("],\"next\":{next}}}\n"))?;
    output.finish()
}

/// Shows up to `limit` items, and returns the bound from which the range goes on.
async fn walk(
    mut items: Scanner<Value>,
    limit: Option<u64>,
    reverse: bool,
    mut show: impl FnMut(&Item) -> Result<()>,
) -> Result<Option<Text>> {
    let (mut shown, mut last_key) = (0, None);
    while let Some(item) = items.next().await? {
        if limit == Some(shown) {
            return Ok(if reverse { last_key } else { Some(item.key) });
        }
        show(&item)?;
        (shown, last_key) = (shown + 1, Some(item.key));
    }
    Ok(None)
}
