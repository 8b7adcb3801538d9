//! Giving a loop a scan's values in batches; `sandbox::scan_loops` shows the loop.
//!
//! A run has at most one batch out. Whatever could change the keys ahead first *recalls* it: the scan
//! moves on by as many values as the loop has taken, and the loop finds NaN next and asks again.

use std::rc::Rc;

use smallvec::SmallVec;
use tinedb_packed::Packed;

use super::arguments;
use super::scan::{self, Scan};
use crate::convert::{Filler, LARGEST_BATCH, MOST_COLUMNS};
use crate::luau::{Index, Kind, Slot};
use crate::run::{Batch, Function, OpenScan, Outcome, Raise, Run, Stack};

/// A batch counts as read, so a loop gets none until it has taken this many values one by one.
pub(super) const FIRST_BATCH: usize = 16;
/// A batch ends with the value that brings what Luau must allocate for to this size.
const BATCH_BYTES: usize = 32 << 10;
/// After a batch that was of no use, this many values come one by one.
const STEPS_AFTER_MISS: usize = 256;

/// If the first argument is a scan's iterator, pushes what a loop needs to take it in batches, and
/// says how many values that is.
pub(crate) fn start_loop(stack: &mut Stack) -> Option<Index> {
    stack.truncate(3);
    if !scan::swap_iterator(stack, 1, Function::new(next_or_ask)) {
        return None;
    }
    stack.truncate(1);
    stack.push_copy(1);
    stack.push_nil();
    stack.push_table(0, 1);
    Some(4)
}

/// Gives one value, or NaN when it is time to try a batch.
fn next_or_ask(stack: &mut Stack, run: &Run) -> Outcome {
    let mut position = stack.captured_userdata::<Scan>().0.borrow_mut();
    if let Some(scan) = position.as_mut().filter(|scan| !scan.keys_only) {
        if scan.single_steps == 0 {
            stack.push_boolean(true);
            stack.push_number(f64::NAN);
            return Ok(2);
        }
        scan.single_steps -= 1;
    }
    drop(position);
    scan::next::<false>(stack, run)
}

/// From a loop's iterator and its last table, gives what it goes through next, and a table. Any
/// further arguments are the only members that the loop can reach in a value.
pub(crate) fn refill(stack: &mut Stack, run: &Run) -> Outcome {
    let arguments = stack.top().clamp(2, 2 + MOST_COLUMNS as Index);
    stack.truncate(arguments);
    let scan = stack.push_captured_by(1).then(|| stack.userdata::<Scan>(-1)).flatten();
    let Some(position) =
        scan.map(|scan| Rc::clone(&scan.0)).filter(|_| stack.kind(2) == Kind::Table)
    else {
        return Err(arguments::mismatch(stack, 1, "the source of a batch", "a scan"));
    };
    recall(stack, run)?;
    let count = match &mut *position.borrow_mut() {
        Some(scan) if scan.single_steps == 0 && !scan.keys_only => {
            fill(stack, run, scan, arguments)?
        }
        _ => 0,
    };
    stack.truncate(2);
    if count == 0 {
        return Ok(2);
    }
    stack.push_number(f64::NAN);
    stack.set_item(2, count + 1);
    stack.push_number(0.0);
    stack.set_field(2, c"at");
    stack.push_copy(2);
    stack.set_slot(Slot::Batch);
    run.batch.replace(Some(Batch { position, count }));
    stack.push_copy(2);
    Ok(2)
}

/// Puts the scan's next values in the table that is the second argument, or in one that replaces it,
/// and says how many they are.
fn fill(
    stack: &mut Stack,
    run: &Run,
    scan: &mut OpenScan,
    arguments: Index,
) -> Result<usize, Raise> {
    let named = (3..=arguments).map(|index| arguments::text(stack, index, "a member's name"));
    let named: SmallVec<[&str; MOST_COLUMNS]> = named.collect::<Result<_, _>>()?;
    let mut filler = Filler::new((!named.is_empty()).then_some(&named), scan.fields.as_ref());
    drop(named);
    if stack.items(2, filler.items()).is_none() {
        stack.push_table(filler.items(), 1);
        stack.replace(2);
    }
    let mut items = stack.items(2, filler.items()).expect("the table was made with this room");
    let (room, mut count, mut bytes) = (scan.remaining.min(scan.batch_size as u64) as usize, 0, 0);
    let take = |value: &Packed| {
        let is_taken = count < room && bytes < BATCH_BYTES && value.is_small();
        if is_taken {
            count += 1;
            bytes += filler.put(&mut items, count, value);
        }
        is_taken
    };
    run.with_txn(|txn| scan.cursor.peek_values(txn, room, take))?;
    filler.finish(stack, run, 2, scan.fields.as_ref())?;
    if count == 0 {
        (scan.single_steps, scan.batch_size) = (STEPS_AFTER_MISS, FIRST_BATCH);
    }
    Ok(count)
}

/// Takes back the batch that is out, if there is one.
#[inline]
pub(super) fn recall(stack: &mut Stack, run: &Run) -> Result<(), Raise> {
    match run.batch.take() {
        Some(batch) => take_back(stack, run, &batch),
        None => Ok(()),
    }
}

/// The same, if it is a batch of the scan whose iterator is running.
#[inline]
pub(super) fn recall_own(stack: &mut Stack, run: &Run) -> Result<(), Raise> {
    let is_own = |batch: &Batch| Rc::ptr_eq(&batch.position, &stack.captured_userdata::<Scan>().0);
    let is_out = run.batch.borrow().as_ref().is_some_and(is_own);
    if is_out { recall(stack, run) } else { Ok(()) }
}

fn take_back(stack: &mut Stack, run: &Run, batch: &Batch) -> Result<(), Raise> {
    stack.push_slot(Slot::Batch);
    let table = stack.top();
    stack.push_field(table, c"at");
    let taken = (stack.number(-1).unwrap_or_default() as usize).min(batch.count);
    stack.push_number(f64::NAN);
    stack.set_item(table, taken + 1);
    stack.truncate(table - 1);

    let mut position = batch.position.borrow_mut();
    let Some(scan) = &mut *position else { return Ok(()) };
    scan.remaining -= taken as u64;
    (scan.single_steps, scan.batch_size) = match taken == batch.count {
        true => (0, LARGEST_BATCH.min(2 * scan.batch_size)),
        false => (STEPS_AFTER_MISS, FIRST_BATCH),
    };
    run.with_txn(|txn| scan.cursor.pass_peeked(txn, taken))
}

/// A function of the API that may write, or make the writes of a future visible.
macro_rules! changing {
    ($function:path) => {
        Function::new(|stack, run| {
            $crate::api::batches::recall(stack, run)?;
            $function(stack, run)
        })
    };
}

pub(super) use changing;
