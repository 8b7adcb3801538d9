//! `string.format`, which also serves interpolated strings.
//!
//! It must not print addresses. And since procedures build most keys with it, the few directives
//! that keys use are done here, several times faster than by `snprintf`.

use super::base;
use crate::convert::exact_integer;
use crate::luau::Index;
use crate::run::{Outcome, Raise, Run, Stack};

const LONGEST_QUICK_BYTES: usize = 128;

struct Output {
    bytes: [u8; LONGEST_QUICK_BYTES],
    length: usize,
}

impl Output {
    /// The next `length` bytes, for the caller to fill, if they fit.
    fn append(&mut self, length: usize) -> Option<&mut [u8]> {
        let start = self.length;
        self.length += length;
        self.bytes.get_mut(start..self.length)
    }

    fn append_digits(&mut self, mut number: u64, width: usize) -> Option<()> {
        let digits = number.checked_ilog10().unwrap_or(0) as usize + 1;
        for digit in self.append(digits.max(width))?.iter_mut().rev() {
            *digit = b'0' + (number % 10) as u8;
            number /= 10;
        }
        Some(())
    }
}

pub(super) fn format(stack: &mut Stack, run: &Run) -> Outcome {
    let mut output = Output { bytes: [0; LONGEST_QUICK_BYTES], length: 0 };
    if format_quickly(stack, &mut output).is_some() {
        stack.push_bytes(&output.bytes[..output.length]);
        return Ok(1);
    }
    if (2..=stack.top()).any(|index| stack.kind(index).is_reference()) {
        print_references(stack, run)?;
    }
    base::variadic(stack, run)
}

/// Handles `%s`, `%*`, `%d` and `%0Nd` on short strings and integers. Gives up on anything else.
fn format_quickly(stack: &Stack, output: &mut Output) -> Option<()> {
    let mut rest = stack.bytes(1)?;
    let mut argument = 1;
    loop {
        let width;
        (width, rest) = match rest {
            [] => return Some(()),
            [b'%', b's' | b'*', rest @ ..] => (None, rest),
            [b'%', b'd', rest @ ..] => (Some(0), rest),
            [b'%', b'0', width @ b'1'..=b'9', b'd', rest @ ..] => {
                (Some(usize::from(width - b'0')), rest)
            }
            [b'%', ..] => return None,
            [literal, after @ ..] => {
                output.append(1)?[0] = *literal;
                rest = after;
                continue;
            }
        };
        argument += 1;
        if let Some(number) = stack.number(argument) {
            // Luau prints `-0` with its sign.
            let integer = exact_integer(number).filter(|_| number.is_sign_positive())?;
            output.append_digits(integer.unsigned_abs(), width.unwrap_or(0))?;
        } else {
            let text = stack.bytes(argument).filter(|_| width.is_none())?;
            output.append(text.len())?.copy_from_slice(text);
        }
    }
}

/// Replaces each table, function or the like that goes to a `%s` or `%*` by its text.
fn print_references(stack: &mut Stack, run: &Run) -> Result<(), Raise> {
    let mut printed: Vec<Index> = Vec::new();
    let mut template = stack.string_argument(1).iter();
    let mut argument = 1;
    while argument < stack.top() && template.any(|byte| *byte == b'%') {
        let directive = template.find(|byte| !b"-+ #.0123456789".contains(byte));
        argument += Index::from(directive != Some(&b'%'));
        if matches!(directive, Some(b's' | b'*')) && stack.kind(argument).is_reference() {
            printed.push(argument);
        }
    }
    for argument in printed {
        run.tick()?;
        base::push_without_address(stack, argument);
        stack.replace(argument);
    }
    Ok(())
}
