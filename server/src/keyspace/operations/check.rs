//! The `check` operation.

use std::cmp::Ordering;

use tinedb_proto::{Condition, Error, ErrorCode, Value, quote};

/// The largest value that a message spells out.
const SHOWN_BYTES: usize = 80;

pub(super) fn check(key: &str, found: Option<&Value>, condition: &Condition) -> Result<(), Error> {
    let found = found.unwrap_or(&Value::Null);
    let fail = |expected: String| {
        let message = format!("the key {} is {}, but must {expected}", quote(key), show(found));
        Err(Error::new(ErrorCode::CheckFailed, message))
    };
    if let Some(exists) = condition.exists
        && exists == found.is_null()
    {
        return fail(if exists { "exist" } else { "be absent" }.into());
    }
    if let Some(expected) = &condition.equals
        && !are_equal(found, expected)
    {
        return fail(format!("be {}", show(expected)));
    }
    if let Some(min) = &condition.min
        && !found.compare_numbers(min).is_some_and(Ordering::is_ge)
    {
        return fail(format!("be a number of at least {min}"));
    }
    if let Some(max) = &condition.max
        && !found.compare_numbers(max).is_some_and(Ordering::is_le)
    {
        return fail(format!("be a number of at most {max}"));
    }
    Ok(())
}

/// Numbers are equal by what they denote, since many clients cannot tell `1` from `1.0`.
fn are_equal(left: &Value, right: &Value) -> bool {
    match (left, right) {
        (Value::Array(left), Value::Array(right)) => {
            left.len() == right.len()
                && left.iter().zip(right.iter()).all(|(left, right)| are_equal(left, right))
        }
        (Value::Object(left), Value::Object(right)) => {
            left.len() == right.len()
                && left
                    .iter()
                    .zip(right)
                    .all(|(left, right)| left.0 == right.0 && are_equal(&left.1, &right.1))
        }
        _ => left.compare_numbers(right).map_or_else(|| left == right, Ordering::is_eq),
    }
}

fn show(value: &Value) -> String {
    match value.json_bytes(SHOWN_BYTES) {
        _ if value.is_null() => "absent".into(),
        Some(_) => value.to_string(),
        None => format!("{} too long to show", value.kind()),
    }
}
