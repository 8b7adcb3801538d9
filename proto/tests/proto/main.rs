//! The protocol's types and encodings, through the crate's public surface.

mod convert;
mod json_requests;
mod json_values;
mod limits;
mod strategies;
mod wire;

use tinedb_proto::{Limits, Value, json};

fn value(json: &str) -> Value {
    json::decode_value(json.as_bytes(), &Limits::widest()).unwrap()
}

/// `levels` arrays inside each other.
fn nested_arrays(levels: usize) -> String {
    "[".repeat(levels) + &"]".repeat(levels)
}

/// A body whose one `op` is inside `levels` forks and tries.
fn nested_ops(levels: usize, op: &str) -> String {
    let openings = [r#"{"op":"fork","id":"f","ops":["#, r#"{"op":"try","ops":["#];
    let opening: String = openings.into_iter().cycle().take(levels).collect();
    format!(r#"{{"ops":[{opening}{op}{}]}}"#, "]}".repeat(levels))
}
