//! The flags that name a range of keys, `tinedb count` and `tinedb delete-range`.

use serde_json::json;
use tinedb_client::{Scan, Text};

use super::output::print;
use super::{Failure, Remote, Result};

#[derive(clap::Args)]
pub struct Bounds {
    /// Only keys that begin with this
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    prefix: Option<Text>,
    /// Only keys from this one on
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    start: Option<Text>,
    /// Only keys below this one
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    end: Option<Text>,
}

impl From<Bounds> for Scan {
    fn from(Bounds { prefix, start, end }: Bounds) -> Self {
        let mut range = Self::all();
        (range.prefix, range.start, range.end) = (prefix, start, end);
        range
    }
}

pub async fn count(remote: &Remote, bounds: Bounds) -> Result<()> {
    print(&remote.connect().await?.count(bounds.into()).await?)
}

pub async fn delete(remote: &Remote, bounds: Bounds, all: bool) -> Result<()> {
    // An empty bound is most likely an unset variable.
    let given = || [&bounds.prefix, &bounds.start, &bounds.end].into_iter().flatten();
    if !all && (given().next().is_none() || given().any(|bound| bound.is_empty())) {
        return Err(Failure::new(
            "give --prefix, --start or --end, and none of them empty; --all deletes every key",
        ));
    }
    let range = if all { Scan::prefix("") } else { bounds.into() };
    print(&json!({ "deleted": remote.connect().await?.delete_range(range).await? }))
}
