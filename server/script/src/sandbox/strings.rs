//! Guards for the functions that go over a string.
//!
//! Luau's plain search takes the product of the two lengths and never calls the interrupt, so a
//! linear one takes its place. Its pattern matcher does call the interrupt, except while it repeats
//! one character class.

use memchr::{memchr, memmem, memrchr};

use super::base;
use crate::luau::Kind;
use crate::run::{Outcome, Raise, Run, Stack, fault};

/// The most comparisons that the matcher may make between two interrupts.
const MOST_CLASS_COMPARISONS: usize = 1 << 28;

const MOST_UNINTERRUPTED_SPLIT_BYTES: usize = 4096;

/// The longest string that is gone over a byte at a time, unless a stored value may be longer.
const MOST_BYTEWISE_BYTES: usize = 16 << 20;
/// The longest first argument of `string.pack` and its kin.
const MOST_LAYOUT_BYTES: usize = 1 << 20;

fn allow_bytewise(run: &Run, bytes: usize) -> Result<(), Raise> {
    if bytes > MOST_BYTEWISE_BYTES {
        let most_bytes = run.config().limits.value_bytes.max(MOST_BYTEWISE_BYTES);
        if bytes > most_bytes {
            return Err(fault(format!(
                "this function takes at most {most_bytes} bytes at once; work in pieces, or raise \
                 `tinedb serve --max-value-size`"
            )));
        }
    }
    run.meter.expect_steps_of(bytes * 8);
    Ok(())
}

pub(super) fn bytewise(stack: &mut Stack, run: &Run) -> Outcome {
    allow_bytewise(run, stack.string_argument(1).len())?;
    Ok(stack.run_original())
}

fn allow_layout(stack: &Stack, run: &Run) -> Result<(), Raise> {
    let bytes = stack.string_argument(1).len();
    if bytes > MOST_LAYOUT_BYTES {
        return Err(fault(format!(
            "a format has at most {MOST_LAYOUT_BYTES} bytes; work in pieces"
        )));
    }
    run.meter.expect_steps_of(bytes * 32);
    Ok(())
}

pub(super) fn with_layout(stack: &mut Stack, run: &Run) -> Outcome {
    allow_layout(stack, run)?;
    Ok(stack.run_original())
}

/// The sizes in a layout are padded to a byte at a time.
pub(super) fn pack(stack: &mut Stack, run: &Run) -> Outcome {
    allow_layout(stack, run)?;
    let sizes = stack.string_argument(1).split(|byte| !byte.is_ascii_digit());
    let sizes = sizes.filter_map(|digits| str::from_utf8(digits).ok()?.parse().ok());
    allow_bytewise(run, sizes.fold(0, usize::saturating_add))?;
    base::variadic(stack, run)
}

pub(super) fn with_pattern(stack: &mut Stack, run: &Run) -> Outcome {
    let (subject, pattern) = (stack.string_argument(1), stack.string_argument(2));
    let replacement = stack.bytes(3).unwrap_or_default();
    allow_bytewise(run, subject.len().max(pattern.len()).max(replacement.len()))?;
    let widest_class = match (memchr(b'[', pattern), memrchr(b']', pattern)) {
        (Some(first), Some(last)) => last.saturating_sub(first),
        _ => 1,
    };
    let comparisons = subject.len().saturating_mul(widest_class);
    if comparisons > MOST_CLASS_COMPARISONS {
        return Err(fault(
            "the pattern's [sets] are too long for a string of this size; match it in pieces",
        ));
    }
    // A comparison costs several times what copying a byte does.
    run.meter.expect_steps_of(comparisons * 4);
    Ok(stack.run_original())
}

pub(super) fn find(stack: &mut Stack, run: &Run) -> Outcome {
    let (subject, needle) = (stack.string_argument(1), stack.string_argument(2));
    if !stack.is_truthy(4) && needle.iter().any(|byte| b"^$*+?.([%-".contains(byte)) {
        return with_pattern(stack, run);
    }
    let skipped = match stack.integer_argument(3, 1) {
        from_end @ ..0 => subject.len().saturating_sub(from_end.unsigned_abs() as usize),
        position => (position as usize).saturating_sub(1),
    };
    let Some(offset) = subject.get(skipped..).and_then(|rest| memmem::find(rest, needle)) else {
        stack.push_nil();
        return Ok(1);
    };
    stack.push_number((skipped + offset + 1) as f64);
    stack.push_number((skipped + offset + needle.len()) as f64);
    Ok(2)
}

pub(super) fn split(stack: &mut Stack, run: &Run) -> Outcome {
    let subject_bytes = stack.string_argument(1).len();
    let separator = if stack.kind(2) == Kind::Nil { b"," } else { stack.string_argument(2) };
    if separator.len() <= 1 && subject_bytes <= MOST_UNINTERRUPTED_SPLIT_BYTES {
        return Ok(stack.run_original());
    }
    let finder = memmem::Finder::new(separator).into_owned();
    let separator_bytes = finder.needle().len();
    let parts = stack.push_table(0, 0);
    let mut start = 0;
    for position in 1.. {
        run.tick()?;
        let rest = &stack.string_argument(1)[start..];
        // An empty separator stands between any two bytes.
        let length =
            if separator_bytes == 0 { (rest.len() > 1).then_some(1) } else { finder.find(rest) };
        stack.push_bytes(&rest[..length.unwrap_or(rest.len())]);
        stack.set_item(parts, position);
        let Some(length) = length else { break };
        start += length + separator_bytes;
    }
    Ok(1)
}
