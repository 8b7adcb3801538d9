//! What a workload asks of any server, and what comes of it.

use std::sync::Arc;

use tinedb_proto::{Stats, Text, Value};

pub struct Request {
    /// The row of the report that counts it.
    pub kind: &'static str,
    pub action: Action,
    pub is_read_only: bool,
    pub expected: Expected,
}

pub enum Action {
    Get(Text),
    Put(Text, i64),
    /// A transfer that tinedb gets as operations, and a peer as a call of [`PAY`].
    Pay {
        from: Text,
        to: Text,
        amount: i64,
    },
    Call {
        function: &'static str,
        args: Arc<[Value]>,
    },
}

pub const PAY: &str = "bench_bank.pay";
/// What a peer's Lua function answers where the Luau one would abort.
#[cfg(feature = "peers")]
pub const ROLLED_BACK: &str = "rolled back";

/// The results that a serializable store can give.
#[derive(Clone, Copy)]
pub enum Expected {
    Anything,
    Exactly(i64),
    Remainder {
        of: i64,
        is: i64,
    },
    /// A string that ends with the key that was read.
    OwnKey,
}

pub enum Outcome {
    Committed(Value, Stats),
    /// Undone by the workload's own logic, such as a transfer without funds.
    RolledBack,
    /// Lost to the network or turned away for now, with the cause. The run goes on.
    Failed(String),
}

impl Request {
    pub fn new(kind: &'static str, action: Action) -> Self {
        let is_read_only = matches!(action, Action::Get(_));
        Self { kind, action, is_read_only, expected: Expected::Anything }
    }

    /// A call, which is counted under the function's name.
    pub fn call(function: &'static str, args: impl Into<Arc<[Value]>>) -> Self {
        let kind = function.rsplit('.').next().unwrap_or(function);
        Self::new(kind, Action::Call { function, args: args.into() })
    }

    pub fn read_only(self, is_read_only: bool) -> Self {
        Self { is_read_only, ..self }
    }

    pub fn expecting(self, expected: Expected) -> Self {
        Self { expected, ..self }
    }

    /// Says what is wrong with this result, if anything.
    pub fn objection(&self, result: &Value) -> Option<String> {
        let (kind, number) = (self.kind, result.as_i64());
        match self.expected {
            Expected::Exactly(wanted) if number != Some(wanted) => {
                Some(format!("{kind} gave {result}, not {wanted}"))
            }
            Expected::Remainder { of, is } if number.map(|number| number % of) != Some(is) => {
                Some(format!("{kind} gave {result}, not {is} plus a multiple of {of}"))
            }
            Expected::OwnKey => match (&self.action, result.as_str()) {
                (Action::Get(key), Some(text)) if text.ends_with(key.as_str()) => None,
                _ => Some(format!("{kind} gave {result}, which does not end with its key")),
            },
            _ => None,
        }
    }
}

impl Outcome {
    /// A commit at the first attempt, without futures.
    pub fn plain(result: Value) -> Self {
        Self::Committed(result, Stats::new(1, 0, 0))
    }
}
