//! `json.array`.

use super::arguments;
use crate::convert;
use crate::luau::Kind;
use crate::run::{Outcome, Run, Stack, fault};

pub(super) fn array(stack: &mut Stack, _: &Run) -> Outcome {
    if stack.kind(1) == Kind::Nil {
        stack.truncate(0);
        stack.push_table(0, 0);
    }
    arguments::table(stack, 1, "the argument of json.array")?;
    // This also keeps marks off the library's tables, where they would outlive the run.
    if stack.push_next_entry(1, &mut stack.length(1)) && stack.kind(-2) != Kind::Number {
        return Err(fault("json.array takes a list, but this table has named members"));
    }
    stack.truncate(1);
    convert::mark_array(stack, 1);
    Ok(1)
}
