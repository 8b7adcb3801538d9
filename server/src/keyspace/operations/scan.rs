//! Reads a range, for the `scan` operation and for a page of `GET /v1/kv`.

use tinedb_packed::Packed;
use tinedb_proto::{Item, Limits, Page, Scan, Text, Value};
use tinedb_script::{UserKeys, UserScan};
use tinedb_stm::{self as stm, Txn};

use super::tally::Tally;
use crate::heap::{Gauge, SMALL_BYTES};
use crate::scheduler::Thread;

/// What an item adds to its key and value.
pub(super) const ITEM_BYTES: usize = r#"{"key":"","value":}"#.len();

pub(super) fn items(
    txn: &mut Txn<Packed>,
    scan: &Scan,
    tally: &mut Tally,
    limits: &Limits,
    gauge: Gauge,
    thread: Thread,
) -> stm::Result<Value> {
    let mut cursor = open(txn, scan);
    let mut items = Vec::new();
    while has_room(scan, items.len())
        && let Some(item) = next(txn, &mut cursor)?
    {
        if tally.bytes > SMALL_BYTES {
            gauge.check_ceiling()?;
        }
        tally.bytes += ITEM_BYTES + item.key.len();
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
) -> stm::Result<Page> {
    let mut cursor = open(txn, scan);
    let mut items: Vec<Item> = Vec::new();
    let mut tally = Tally::default();
    let first_left_out = loop {
        let Some(item) = next(txn, &mut cursor)? else { return Ok(Page { items, next: None }) };
        let enough_bytes = if gauge.is_past_ceiling() { SMALL_BYTES } else { enough_bytes };
        if !has_room(scan, items.len()) || tally.bytes >= enough_bytes {
            break item.key;
        }
        tally.bytes += ITEM_BYTES + item.key.len();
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
    Ok(Page { items, next: Some(next) })
}

fn open(txn: &mut Txn<Packed>, scan: &Scan) -> UserScan {
    let [prefix, start, end] = [&scan.prefix, &scan.start, &scan.end].map(Option::as_deref);
    UserKeys::of(txn).scan(tinedb_script::user_range(prefix, start, end, scan.reverse))
}

fn has_room(scan: &Scan, count: usize) -> bool {
    scan.limit.is_none_or(|limit| (count as u64) < limit)
}

fn next(txn: &mut Txn<Packed>, cursor: &mut UserScan) -> stm::Result<Option<Item>> {
    txn.poll()?;
    Ok(cursor.next_ref(txn)?.map(|(key, value)| {
        let key = str::from_utf8(key).expect("a user's range holds only users' keys");
        Item { key: Text::from(key), value: value.to_value() }
    }))
}
