//! Deadlines on the command line: the flags that set one, `tinedb expire` and `tinedb expiry`.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;
use tinedb::units::Span;
use tinedb_client::{Expiry, Ops, Scan};

use super::keys::no_such_key;
use super::output::{self, print, tell};
use super::{Failure, Remote, Result};

/// The id by which other flags name [`Flags`].
pub const GROUP: &str = "deadline";

#[derive(clap::Args)]
#[group(id = GROUP, multiple = false)]
pub struct Flags {
    /// The key expires after this long, such as 500ms, 10m or 7d
    #[arg(long, value_name = "DURATION")]
    ttl: Option<Span>,
    /// The key expires at this time: Unix milliseconds, or such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    expires_at: Option<Expiry>,
}

impl Flags {
    pub fn expiry(&self) -> Option<Expiry> {
        self.ttl.map(|Span(ttl)| Expiry::after(ttl)).or(self.expires_at)
    }
}

fn parse_time(text: &str) -> std::result::Result<Expiry, &'static str> {
    let date = |_| humantime::parse_rfc3339(text).map(Expiry::at);
    (text.parse().map(Expiry::AtMs).or_else(date))
        .map_err(|_| "expected Unix milliseconds, or a time in UTC such as 2030-01-31T12:00:00Z")
}

/// A deadline as people read it.
pub fn show(deadline_ms: u64) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(deadline_ms)).to_string()
}

pub async fn set(remote: &Remote, key: &str, flags: Flags, never: bool) -> Result<()> {
    let Some(expiry) = flags.expiry().or(never.then_some(Expiry::Never)) else {
        return Err(Failure::new("say when the key expires, with --ttl, --expires-at or --never"));
    };
    if !remote.connect().await?.expire(key, expiry).await? {
        return Err(no_such_key(key).into());
    }
    print(&json!({ "ok": true }))
}

pub async fn get(remote: &Remote, key: &str) -> Result<()> {
    let ops = Ops::new().expiry(key).count(Scan::all().start(key).end(format!("{key}\0")));
    let results = remote.connect().await?.run(ops).await?.results;
    if results.get::<u64>(1)? == 0 {
        return Err(no_such_key(key).into());
    }
    let deadline: Option<u64> = results.get(0)?;
    print(&deadline)?;
    if output::is_terminal() {
        let when = deadline.map(|deadline| format!("expires at {}", show(deadline)));
        tell("note", &format!("the key {}", when.as_deref().unwrap_or("never expires")));
    }
    Ok(())
}
