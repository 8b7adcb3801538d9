//! Finds the tables whose order would depend on addresses.

use crate::luau::Index;
use crate::run::{Raise, Stack, fault};

/// Looking at every key would make a loop that ends early as slow as one that does not. A table is
/// nearly always keyed by one kind of thing, which its first few keys show.
const KEYS_CHECKED: usize = 8;

/// The error for a walk that has met the reference at `key`.
pub(crate) fn unordered(stack: &Stack, key: Index) -> Raise {
    fault(format!(
        "cannot iterate over a table with a {} as a key, since its order would differ between runs; \
         key it by strings or numbers, or keep the keys in an array",
        stack.type_name(key)
    ))
}

pub(crate) fn refuse_unordered(stack: &mut Stack, table: Index) -> Result<(), Raise> {
    let mut cursor = stack.length(table);
    for _ in 0..KEYS_CHECKED {
        if !stack.push_next_entry(table, &mut cursor) {
            break;
        }
        if stack.kind(-2).is_reference() {
            return Err(unordered(stack, -2));
        }
        stack.pop(2);
    }
    Ok(())
}
