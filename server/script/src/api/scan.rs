//! `kv.scan` and `kv.split`.

use std::cell::RefCell;
use std::rc::Rc;

use tinedb_proto::Value;
use tinedb_stm::Range;

use super::arguments;
use crate::convert;
use crate::luau::{Index, Kind, Slot, Userdata};
use crate::run::{Function, OpenScan, Outcome, Position, Raise, Run, Stack, fault};
use crate::{UserKeys, user_range};

const FIRST_BATCH_BYTES: usize = 64;
const LARGEST_BATCH_BYTES: usize = 4096;

/// What a scan's iterator captures.
struct Scan(Rc<Position>);

impl Userdata for Scan {
    const METATABLE: Slot = Slot::ScanMetatable;
}

pub(super) fn install(stack: &mut Stack) {
    convert::define_type(stack, Slot::ScanMetatable, "scan", &[]);
}

pub(super) fn scan(stack: &mut Stack, run: &Run) -> Outcome {
    let (range, limit) = read_range(stack)?;
    let cursor = run.with_txn(|txn| Ok(UserKeys::of(txn).scan(range)))?;
    let (remaining, batch_bytes) = (limit.unwrap_or(u64::MAX), FIRST_BATCH_BYTES);
    let position = Rc::new(RefCell::new(Some(OpenScan { cursor, remaining, batch_bytes })));
    run.scans.borrow_mut().track(&position);
    stack.push_userdata(Scan(position));
    stack.push_closure(c"scan", Function::new(next::<true>));
    Ok(1)
}

/// If the value at `index` is a scan's iterator, swaps in one that gives `true` for each key.
pub(crate) fn skip_keys(stack: &mut Stack, index: Index) {
    swap_iterator(stack, index, Function::new(next::<false>));
}

/// Turns a scan's iterator into a function that gives its values in batches.
pub(crate) fn in_batches(stack: &mut Stack, _: &Run) -> Outcome {
    stack.truncate(1);
    match swap_iterator(stack, 1, Function::new(refill)) {
        true => Ok(1),
        false => Err(arguments::mismatch(stack, 1, "the source of a batch", "a scan")),
    }
}

fn swap_iterator(stack: &mut Stack, index: Index, function: Function) -> bool {
    if !stack.push_captured_by(index) {
        return false;
    }
    let is_scan = stack.userdata::<Scan>(-1).is_some();
    if is_scan {
        stack.push_closure(c"scan", function);
        stack.replace(index);
    } else {
        stack.pop(1);
    }
    is_scan
}

fn next<const WITH_KEY: bool>(stack: &mut Stack, run: &Run) -> Outcome {
    let mut position = stack.captured_userdata::<Scan>().0.borrow_mut();
    let entry = match &mut *position {
        Some(scan) if scan.remaining > 0 => {
            scan.remaining -= 1;
            run.with_txn(|txn| scan.cursor.next_ref(txn))?
        }
        _ => None,
    };
    let Some((key, value)) = entry else {
        *position = None;
        stack.push_nil();
        return Ok(1);
    };
    if WITH_KEY {
        stack.push_bytes(key)
    } else {
        stack.push_boolean(true)
    }
    // Most scans are sums, and this spares them a clone.
    if let Some(number) = convert::plain_number(value) {
        stack.push_number(number);
    } else {
        let value = value.clone();
        drop(position);
        convert::push_value(stack, run, &value)?;
    }
    Ok(2)
}

/// Gives how many bytes of numbers it read and their buffer, or zero and one value, or nil at the
/// end. Its argument is the last buffer, which it fills again so that a long scan makes no garbage.
fn refill(stack: &mut Stack, run: &Run) -> Outcome {
    stack.truncate(1);
    let position = Rc::clone(&stack.captured_userdata::<Scan>().0);
    let batch_bytes = position.borrow().as_ref().map_or(0, |scan| scan.batch_bytes);
    if stack.buffer(1).map_or(0, |buffer| buffer.len()) < batch_bytes {
        stack.push_buffer(batch_bytes);
        stack.replace(1);
    }
    if let Some(scan) = position.borrow_mut().as_mut().filter(|scan| scan.batch_bytes > 0) {
        let buffer = stack.buffer(1).expect("it was just made sure of");
        let bytes = read_numbers(scan, buffer, run)?;
        if bytes > 0 {
            scan.batch_bytes = LARGEST_BATCH_BYTES.min(8 * scan.batch_bytes);
            stack.push_number(bytes as f64);
            stack.insert(1);
            return Ok(2);
        }
        scan.batch_bytes = 0;
    }
    let results = next::<false>(stack, run)?;
    if results == 2 {
        stack.push_number(0.0);
        stack.replace(-3);
    }
    Ok(results)
}

/// Fills the start of `buffer` with the scan's next numbers, and says how many bytes they take.
fn read_numbers(scan: &mut OpenScan, buffer: &mut [u8], run: &Run) -> Result<usize, Raise> {
    let (places, mut count) = (buffer.as_chunks_mut().0, 0);
    let room = scan.remaining.min(places.len() as u64) as usize;
    let take = |value: &Value| {
        let Some(number) = convert::plain_number(value).filter(|_| count < room) else {
            return false;
        };
        (places[count], count) = (number.to_le_bytes(), count + 1);
        true
    };
    run.with_txn(|txn| scan.cursor.take_values(txn, take))?;
    scan.remaining -= count as u64;
    Ok(count * size_of::<f64>())
}

pub(super) fn split(stack: &mut Stack, run: &Run) -> Outcome {
    let count = convert::integer_at(stack, 2)
        .and_then(|count| usize::try_from(count).ok())
        .filter(|count| *count > 0)
        .ok_or_else(|| {
            arguments::mismatch(stack, 2, "the count of kv.split", "a positive integer")
        })?;
    let (range, limit) = read_range(stack)?;
    if limit.is_some() {
        return Err(fault(
            "kv.split cannot divide a range that has a limit; narrow it with start and end instead",
        ));
    }
    let mut parts = run.with_txn(|txn| UserKeys::of(txn).split(&range, count))?;
    let last = parts.len();
    if range.is_reverse() {
        parts.reverse();
    }
    let list = stack.push_table(last, 0);
    for (part, position) in parts.iter().zip(1..) {
        run.tick()?;
        // The outer bounds stay as the caller wrote them: the end of a prefix need not be UTF-8.
        if stack.kind(1) == Kind::Table {
            stack.push_clone(1)
        } else {
            _ = stack.push_table(0, 2)
        }
        if part.start_key() != range.start_key() {
            stack.push_bytes(part.start_key());
            stack.set_field(-2, c"start");
        }
        if let Some(end) = part.end_key().filter(|_| part.end_key() != range.end_key()) {
            stack.push_bytes(end);
            stack.set_field(-2, c"end");
        }
        stack.set_item(list, position);
    }
    Ok(1)
}

/// Reads the first argument as a range and its limit. Nil is every key.
fn read_range(stack: &mut Stack) -> Result<(Range, Option<u64>), Raise> {
    if stack.kind(1) == Kind::Nil {
        return Ok((user_range(None, None, None, false), None));
    }
    arguments::table(stack, 1, "a range, such as { prefix = \"a:\" },")?;
    let (mut prefix, mut start, mut end, mut limit, mut reverse) = (None, None, None, None, false);
    let (bottom, mut cursor) = (stack.top(), 0);
    // The fields stay on the stack, which keeps their text alive.
    while stack.push_next_entry(1, &mut cursor) {
        let field = stack.top();
        match stack.bytes(field - 1).unwrap_or_default() {
            b"prefix" | b"start" | b"end" | b"limit" | b"reverse"
                if stack.userdata::<convert::Null>(field).is_some() => {}
            b"prefix" => prefix = Some(arguments::text(stack, field, "a range's prefix")?),
            b"start" => start = Some(arguments::text(stack, field, "a range's start")?),
            b"end" => end = Some(arguments::text(stack, field, "a range's end")?),
            b"limit" => {
                let count =
                    convert::integer_at(stack, field).and_then(|count| u64::try_from(count).ok());
                limit = Some(count.ok_or_else(|| {
                    arguments::mismatch(stack, field, "a range's limit", "an integer from 0 up")
                })?);
            }
            b"reverse" if stack.kind(field) == Kind::Boolean => reverse = stack.is_truthy(field),
            b"reverse" => {
                return Err(arguments::mismatch(stack, field, "a range's reverse", "a boolean"));
            }
            name => {
                let name = String::from_utf8_lossy(&name[..name.len().min(40)]);
                return Err(fault(format!(
                    "a range has no field {name:?}; it has prefix, start, end, limit and reverse"
                )));
            }
        }
    }
    let range = user_range(prefix, start, end, reverse);
    stack.truncate(bottom);
    Ok((range, limit))
}
