//! `tinedb scan`.

use serde_json::json;
use tinedb_client::{Entry, Scan, Scanner, Text, Value};

use super::output::{self, Output, tell};
use super::ranges::Bounds;
use super::{Remote, Result, expiry, table};
use crate::formats::typed;

/// How many keys a terminal gets without `--limit`.
const PAGE_KEYS: u64 = 50;

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    bounds: Bounds,
    /// At most this many keys [default: all, or 50 on a terminal]
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// From the largest key down
    #[arg(long)]
    reverse: bool,
    /// Of each object, only these members
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    fields: Option<Vec<Text>>,
    /// Leave the values out
    #[arg(long, conflicts_with = "fields")]
    keys_only: bool,
    /// Also the deadlines
    #[arg(long)]
    with_expiry: bool,
}

/// Prints what `GET /v1/kv` would if a page had no bound, one item a line, as the pages arrive.
pub async fn run(remote: &Remote, flags: Flags) -> Result<()> {
    let limit = flags.limit.or(output::is_terminal().then_some(PAGE_KEYS));
    let mut scan = Scan::from(flags.bounds).reverse(flags.reverse);
    (scan.fields, scan.keys_only, scan.with_expiry) =
        (flags.fields, flags.keys_only, flags.with_expiry);
    // One key more than is printed tells whether the range goes on.
    scan.limit = limit.map(|limit| limit.saturating_add(1));
    let items = remote.connect().await?.scan::<Value>(scan);

    if output::is_terminal() {
        let mut rows = Vec::new();
        let next = walk(items, limit, flags.reverse, |item| {
            let deadline = item.expires_at_ms.map_or_else(|| "never".into(), expiry::show);
            rows.push([item.key.to_string(), deadline, item.value.to_string()]);
            Ok(())
        });
        let next = next.await?;
        print_table(rows, flags.with_expiry, flags.keys_only)?;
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

/// Each row is a key, its deadline and its value.
fn print_table(rows: Vec<[String; 3]>, with_expiry: bool, keys_only: bool) -> Result<()> {
    let rows = rows.into_iter();
    match (with_expiry, keys_only) {
        (false, false) => table::print(["KEY", "VALUE"], rows.map(|[key, _, value]| [key, value])),
        (false, true) => table::print(["KEY"], rows.map(|[key, ..]| [key])),
        (true, false) => table::print(["KEY", "EXPIRES", "VALUE"], rows),
        (true, true) => table::print(["KEY", "EXPIRES"], rows.map(|[key, time, _]| [key, time])),
    }
}

/// Shows up to `limit` items, and returns the bound from which the range goes on.
async fn walk(
    mut items: Scanner<Value>,
    limit: Option<u64>,
    reverse: bool,
    mut show: impl FnMut(&Entry) -> Result<()>,
) -> Result<Option<Text>> {
    let (mut shown, mut last_key) = (0, None);
    while let Some(item) = items.next_entry().await? {
        if limit == Some(shown) {
            return Ok(if reverse { last_key } else { Some(item.key) });
        }
        show(&item)?;
        (shown, last_key) = (shown + 1, Some(item.key));
    }
    Ok(None)
}
