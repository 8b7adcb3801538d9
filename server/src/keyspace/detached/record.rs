//! What the store holds for a detached future.

use std::sync::Arc;

use tinedb_packed::Packed;
use tinedb_proto::{Text, Value};

use crate::keyspace::system::live_fields;

pub(super) struct Record {
    pub(super) expiry: Value,
    pub(super) state: State,
}

pub(super) enum State {
    /// No committed transaction has joined it.
    Pending(Call),
    /// The transaction that reads this is inside the future. It is never committed.
    Running,
    Joined(Value),
}

/// All that a run depends on apart from the store. The source is kept, so that replacing or
/// deleting the module does not change a future that is already detached.
pub(super) struct Call {
    pub(super) module: Text,
    /// With the modules that it requires; see `sources`.
    pub(super) source: Text,
    pub(super) function: Text,
    pub(super) args: Arc<[Value]>,
    pub(super) now_ms: u64,
    pub(super) seed: u64,
}

impl Record {
    /// `None` if it has expired by `now_ms`.
    pub(super) fn read(stored: &Packed, now_ms: u64) -> Option<Self> {
        use Value::{Array, String};
        let stored = &stored.to_value();
        let state = match live_fields(stored, now_ms)? {
            [] => State::Running,
            [result] => State::Joined(result.clone()),
            [String(module), String(source), String(function), Array(args), now_ms, seed] => {
                State::Pending(Call {
                    module: module.clone(),
                    source: source.clone(),
                    function: function.clone(),
                    args: Arc::clone(args),
                    now_ms: now_ms.as_u64()?,
                    seed: seed.as_u64()?,
                })
            }
            _ => return None,
        };
        Some(Self { expiry: stored.as_array()?.first()?.clone(), state })
    }
}

impl From<Record> for Packed {
    fn from(Record { expiry, state }: Record) -> Self {
        let fields = match state {
            State::Running => vec![expiry],
            State::Joined(result) => vec![expiry, result],
            State::Pending(call) => vec![
                expiry,
                call.module.into(),
                call.source.into(),
                call.function.into(),
                Value::Array(call.args),
                call.now_ms.into(),
                call.seed.into(),
            ],
        };
        Value::from(fields).into()
    }
}
