//! Guards for searching in strings.
//!
//! Luau's plain search takes the product of the two lengths and never calls the interrupt, so a
//! linear one takes its place. Its pattern matcher does call the interrupt, except while it repeats
//! one character class.

use memchr::{memchr, memmem, memrchr};

use crate::luau::{Kind, Stack};
use crate::run::{Outcome, Run, fault};

/// The most comparisons that the matcher may make between two interrupts.
const MOST_CLASS_COMPARISONS: usize = 1 << 29;

const MOST_UNINTERRUPTED_SPLIT_BYTES: usize = 4096;

pub(super) fn with_pattern(stack: &mut Stack, run: &Run) -> Outcome {
    let (subject, pattern) = (stack.string_argument(1), stack.string_argument(2));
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
