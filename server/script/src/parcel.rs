//! What passes between a future and those who fork and join it.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use tinedb_proto::{Text, Value};
use tinedb_stm::Future;

/// A JSON value that may hold futures. Any part without one is `Json`.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Parcel {
    Json(Value),
    Future(Future<Parcel>),
    Array(Arc<[Parcel]>),
    /// Sorted by name.
    Object(Arc<[(Text, Parcel)]>),
}

impl Parcel {
    pub(crate) fn array(items: Vec<Self>) -> Self {
        if items.iter().all(Self::is_json) {
            Self::Json(Value::Array(items.into_iter().map(Self::into_json).collect()))
        } else {
            Self::Array(items.into())
        }
    }

    pub(crate) fn object(mut members: Vec<(Text, Self)>) -> Self {
        if members.iter().all(|(_, member)| member.is_json()) {
            Self::Json(Value::Object(
                members.into_iter().map(|(name, member)| (name, member.into_json())).collect(),
            ))
        } else {
            members.sort_unstable_by(|(left, _), (right, _)| str::cmp(left, right));
            Self::Object(members.into())
        }
    }

    fn is_json(&self) -> bool {
        matches!(self, Self::Json(_))
    }

    /// For a parcel that was read for a purpose that refuses futures.
    pub(crate) fn into_json(self) -> Value {
        match self {
            Self::Json(value) => value,
            _ => unreachable!("a future was let through where only JSON may go"),
        }
    }
}

/// All futures hash alike: the hash seeds random numbers, so it must be the same on a replay.
impl Hash for Parcel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Json(value) => value.hash(state),
            Self::Future(_) => state.write_u8(0),
            Self::Array(items) => items.hash(state),
            Self::Object(members) => members.hash(state),
        }
    }
}
