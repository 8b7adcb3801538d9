//! Reads a range, for the `scan` operation and for a page of `GET /v1/kv`.

use tinedb_packed::{Fields, Packed};
use tinedb_proto::{Entry, Limits, Listing, Reply, Scan, Value};
use tinedb_script::{UserKeys, UserScan};
use tinedb_stm::{self as stm, Range, Txn};

use super::tally::Tally;
use crate::heap::{Gauge, SMALL_BYTES};
use crate::scheduler::Thread;

/// What an item adds to its key and value.
pub(super) const ITEM_BYTES: usize = r#"{"key":"","value":}"#.len();
/// The most that a deadline adds.
const DEADLINE_BYTES: usize = r#","expires_at_ms":253402300799999"#.len();

/// Gives the keys of a scan, each with what the scan asks for.
struct Cursor<'s> {
    scan: &'s Scan,
    keys: UserScan,
    fields: Option<Fields>,
}

pub(super) fn items(
    txn: &mut Txn<Packed>,
    scan: &Scan,
    tally: &mut Tally,
    limits: &Limits,
    gauge: Gauge,
    thread: Thread,
) -> stm::Result<Value> {
    let mut cursor = Cursor::open(txn, scan);
    let mut items = Vec::new();
    while has_room(scan, items.len())
        && let Some(item) = cursor.next(txn)?
    {
        if tally.bytes > SMALL_BYTES {
            gauge.check_ceiling()?;
        }
        tally.bytes += bytes_beside_value(&item);
        tally.add(txn, &item.value, limits, thread)?;
        items.push(item.into());
    }
    tally.bytes += "[]".len();
    Ok(Value::from(items))
}

/// Unlike the operation, a page just ends early at the limit on a reply's size, or once it holds
/// `enough_bytes`, or when memory is short.
pub(crate) fn page(
    txn: &mut Txn<Packed>,
    scan: &Scan,
    enough_bytes: usize,
    limits: &Limits,
    gauge: Gauge,
    thread: Thread,
) -> stm::Result<Listing> {
    let mut cursor = Cursor::open(txn, scan);
    let mut items: Vec<Entry> = Vec::new();
    let mut tally = Tally::default();
    let first_left_out = loop {
        let Some(item) = cursor.next(txn)? else { return Ok(Listing::new(items, None)) };
        let enough_bytes = if gauge.is_past_ceiling() { SMALL_BYTES } else { enough_bytes };
        if !has_room(scan, items.len()) || tally.bytes >= enough_bytes {
            break item.key;
        }
        tally.bytes += bytes_beside_value(&item);
        match tally.add(txn, &item.value, limits, thread) {
            Ok(()) => items.push(item),
            Err(error) if error.is_interrupt() || items.is_empty() => return Err(error),
            Err(_) => break item.key,
        }
    };
    // In reverse, `next` is to be the next page's `end`, which is excluded.
    let next = match items.last() {
        _ if !scan.reverse => first_left_out,
        Some(last) => last.key.clone(),
        None => format!("{first_left_out}\0").into(),
    };
    Ok(Listing::new(items, Some(next)))
}

/// The reply that answers `scan` with a page.
pub(crate) fn page_reply(scan: &Scan, listing: Listing) -> Reply {
    if scan.keys_only || scan.with_expiry {
        Reply::Listing(listing)
    } else {
        Reply::Page(listing.into())
    }
}

pub(super) fn range(scan: &Scan) -> Range {
    let [prefix, start, end] = [&scan.prefix, &scan.start, &scan.end].map(Option::as_deref);
    tinedb_script::user_range(prefix, start, end, scan.reverse)
}

fn has_room(scan: &Scan, count: usize) -> bool {
    scan.limit.is_none_or(|limit| (count as u64) < limit)
}

fn bytes_beside_value(item: &Entry) -> usize {
    ITEM_BYTES + item.key.len() + item.expires_at_ms.map_or(0, |_| DEADLINE_BYTES)
}

impl<'s> Cursor<'s> {
    fn open(txn: &mut Txn<Packed>, scan: &'s Scan) -> Self {
        let fields = scan.fields.as_ref().map(|names| names.iter().collect());
        Self { scan, keys: UserKeys::of(txn).scan(range(scan)), fields }
    }

    fn next(&mut self, txn: &mut Txn<Packed>) -> stm::Result<Option<Entry>> {
        txn.poll()?;
        Ok(self.keys.next_ref(txn)?.map(|(key, stored)| {
            let key = str::from_utf8(key).expect("a user's range holds only users' keys");
            let value = match &self.fields {
                _ if self.scan.keys_only => Value::Null,
                Some(fields) => stored.project(fields),
                None => stored.to_value(),
            };
            Entry::new(key.into(), value, stored.deadline().filter(|_| self.scan.with_expiry))
        }))
    }
}
