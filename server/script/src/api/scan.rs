//! `kv.scan`, `kv.count`, `kv.delete_range` and `kv.split`.

use std::cell::RefCell;
use std::rc::Rc;

use tinedb_packed::Fields;
use tinedb_stm::Range;

use super::{arguments, batches};
use crate::convert;
use crate::luau::{Index, Kind, Slot, Userdata};
use crate::run::{Function, OpenScan, Outcome, Position, Raise, Run, Stack, fault};
use crate::{UserKeys, user_range};

const MOST_FIELDS: usize = 1000;

/// What a scan's iterator captures.
pub(super) struct Scan(pub(super) Rc<Position>);

/// A range as a procedure wrote it.
pub(super) struct Asked {
    pub(super) range: Range,
    pub(super) limit: Option<u64>,
    /// Whether it has a `prefix`, a `start` or an `end`.
    is_bounded: bool,
    fields: Option<Fields>,
    keys_only: bool,
}

impl Userdata for Scan {
    const METATABLE: Slot = Slot::ScanMetatable;
}

pub(super) fn install(stack: &mut Stack) {
    convert::define_type(stack, Slot::ScanMetatable, "scan", &[]);
}

pub(super) fn scan(stack: &mut Stack, run: &Run) -> Outcome {
    let Asked { range, limit, fields, keys_only, .. } = read_range(stack, 1)?;
    let cursor = run.with_txn(|txn| Ok(UserKeys::of(txn).scan(range)))?;
    let remaining = limit.unwrap_or(u64::MAX);
    let (single_steps, batch_size) = (batches::FIRST_BATCH, batches::FIRST_BATCH);
    let scan = OpenScan { cursor, remaining, fields, keys_only, single_steps, batch_size };
    let position = Rc::new(RefCell::new(Some(scan)));
    run.scans.borrow_mut().track(&position);
    stack.push_userdata(Scan(position));
    stack.push_closure(c"scan", Function::new(next::<true>));
    Ok(1)
}

/// If the value at `index` is a scan's iterator, swaps in one that gives `true` for each key.
pub(crate) fn skip_keys(stack: &mut Stack, index: Index) {
    swap_iterator(stack, index, Function::new(next::<false>));
}

/// Puts `function` in the place of a scan's iterator at `index`. Says whether that was one.
pub(super) fn swap_iterator(stack: &mut Stack, index: Index, function: Function) -> bool {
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

#[inline]
pub(super) fn next<const WITH_KEY: bool>(stack: &mut Stack, run: &Run) -> Outcome {
    batches::recall_own(stack, run)?;
    let position = Rc::clone(&stack.captured_userdata::<Scan>().0);
    let mut position = position.borrow_mut();
    let entry = match &mut *position {
        Some(OpenScan { cursor, remaining: remaining @ 1.., fields, keys_only, .. }) => {
            *remaining -= 1;
            run.with_txn(|txn| cursor.next_ref(txn))?.map(|entry| (entry, &*fields, *keys_only))
        }
        _ => None,
    };
    let Some(((key, value), fields, keys_only)) = entry else {
        *position = None;
        stack.push_nil();
        return Ok(1);
    };
    if WITH_KEY {
        stack.push_bytes(key)
    } else {
        stack.push_boolean(true)
    }
    if keys_only {
        return Ok(1);
    }
    convert::push_packed(stack, run, value, fields.as_ref())?;
    Ok(2)
}

pub(super) fn count(stack: &mut Stack, run: &Run) -> Outcome {
    let Asked { range, limit, .. } = read_range(stack, 1)?;
    let count = run.with_txn(|txn| UserKeys::of(txn).count(range, limit))?;
    stack.push_number(count as f64);
    Ok(1)
}

pub(super) fn delete_range(stack: &mut Stack, run: &Run) -> Outcome {
    let Asked { range, limit, is_bounded: true, .. } = read_range(stack, 1)? else {
        return Err(fault(
            "kv.delete_range needs at least one of prefix, start and end; to delete every key, give \
             { prefix = \"\" }",
        ));
    };
    let count = run.with_txn(|txn| UserKeys::of(txn).delete_range(range, limit))?;
    stack.push_number(count as f64);
    Ok(1)
}

pub(super) fn split(stack: &mut Stack, run: &Run) -> Outcome {
    let count = convert::integer_at(stack, 2)
        .and_then(|count| usize::try_from(count).ok())
        .filter(|count| *count > 0)
        .ok_or_else(|| {
            arguments::mismatch(stack, 2, "the count of kv.split", "a positive integer")
        })?;
    let range = range_to_divide(stack, 1, "kv.split")?;
    let mut parts = run.with_txn(|txn| UserKeys::of(txn).split(&range, count))?;
    let last = parts.len();
    if range.is_reverse() {
        parts.reverse();
    }
    let list = stack.push_table(last, 0);
    for (part, position) in parts.iter().zip(1..) {
        run.tick()?;
        if stack.kind(1) == Kind::Table {
            stack.push_clone(1)
        } else {
            _ = stack.push_table(0, 2)
        }
        for (name, key) in inner_bounds(part, &range) {
            stack.push_bytes(key);
            stack.set_field(-2, if name == "start" { c"start" } else { c"end" });
        }
        stack.set_item(list, position);
    }
    Ok(1)
}

/// The fields in which `part` differs from `whole`. The outer bounds stay as the procedure wrote
/// them, because the end of a prefix need not be UTF-8.
pub(super) fn inner_bounds<'a>(
    part: &'a Range,
    whole: &Range,
) -> impl Iterator<Item = (&'static str, &'a [u8])> + use<'a> {
    let start = Some(part.start_key()).filter(|start| *start != whole.start_key());
    let end = part.end_key().filter(|end| Some(*end) != whole.end_key());
    [("start", start), ("end", end)].into_iter().filter_map(|(name, key)| Some((name, key?)))
}

pub(super) fn range_to_divide(
    stack: &mut Stack,
    index: Index,
    caller: &str,
) -> Result<Range, Raise> {
    match read_range(stack, index)? {
        Asked { range, limit: None, .. } => Ok(range),
        _ => Err(fault(format!(
            "{caller} cannot divide a range that has a limit; narrow it with start and end instead"
        ))),
    }
}

/// Reads the argument at `index` as a range. Nil is every key.
pub(super) fn read_range(stack: &mut Stack, index: Index) -> Result<Asked, Raise> {
    let (mut limit, mut fields, mut keys_only) = (None, None, false);
    if stack.kind(index) == Kind::Nil {
        let range = user_range(None, None, None, false);
        return Ok(Asked { range, limit, is_bounded: false, fields, keys_only });
    }
    arguments::table(stack, index, "a range, such as { prefix = \"a:\" },")?;
    let (mut prefix, mut start, mut end, mut reverse) = (None, None, None, false);
    let (bottom, mut cursor) = (stack.top(), 0);
    // The fields stay on the stack, which keeps their text alive.
    while stack.push_next_entry(index, &mut cursor) {
        let field = stack.top();
        match stack.bytes(field - 1).unwrap_or_default() {
            b"prefix" | b"start" | b"end" | b"limit" | b"reverse" | b"fields" | b"keys_only"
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
            b"reverse" => reverse = flag(stack, field, "a range's reverse")?,
            b"keys_only" => keys_only = flag(stack, field, "a range's keys_only")?,
            b"fields" => fields = Some(read_fields(stack, field)?),
            name => {
                let name = String::from_utf8_lossy(&name[..name.len().min(40)]);
                return Err(fault(format!(
                    "a range has no field {name:?}; it has prefix, start, end, limit, reverse, \
                     fields and keys_only"
                )));
            }
        }
    }
    if keys_only && fields.is_some() {
        return Err(fault("a range cannot have both fields and keys_only"));
    }
    let (range, is_bounded) =
        (user_range(prefix, start, end, reverse), prefix.or(start).or(end).is_some());
    stack.truncate(bottom);
    Ok(Asked { range, limit, is_bounded, fields, keys_only })
}

pub(super) fn flag(stack: &Stack, index: Index, name: &str) -> Result<bool, Raise> {
    match stack.kind(index) {
        Kind::Boolean => Ok(stack.is_truthy(index)),
        _ => Err(arguments::mismatch(stack, index, name, "a boolean")),
    }
}

/// Leaves the names on the stack.
fn read_fields(stack: &Stack, list: Index) -> Result<Fields, Raise> {
    let (mut names, mut cursor) = (Vec::new(), 0);
    arguments::table(stack, list, "a range's fields")?;
    while stack.push_next_entry(list, &mut cursor) {
        if stack.kind(-2) != Kind::Number || names.len() == MOST_FIELDS {
            return Err(fault(format!(
                "a range's fields must be a list of up to {MOST_FIELDS} names, such as {{ \"price\" }}"
            )));
        }
        names.push(arguments::text(stack, stack.top(), "each of a range's fields")?);
    }
    Ok(names.into_iter().collect())
}
