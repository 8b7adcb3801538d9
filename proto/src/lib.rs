//! What a tinedb client and server say to each other.
//!
//! HTTP and the wire protocol both decode to a [`Request`], and both answer with a [`Reply`] or an
//! [`Error`]. Every decoder here takes untrusted bytes: it bounds its recursion and its memory by
//! the [`Limits`] that it is given.
//!
//! - [`Value`] is what a key holds; [`to_value`] and [`from_value`] convert any serde type.
//! - [`Op`] is one step of a transaction.
//! - [`json`] is the encoding of the HTTP routes, and [`wire`] that of the Rust client.
//! - [`Limits::check_request`] applies the rules that hold under either encoding.
//! - `schema`, with the feature `openapi`, describes the JSON.

mod calls;
mod check;
// For tinedb's own server, and no part of the stable API.
#[doc(hidden)]
pub mod class;
mod cluster;
mod convert;
mod error;
mod expiry;
pub mod json;
mod limits;
mod listing;
mod measure;
mod notes;
mod op;
mod precondition;
mod reply;
mod request;
#[cfg(feature = "openapi")]
pub mod schema;
mod stream;
mod tuning;
mod value;
pub mod wire;

pub use calls::{ProcedureFigures, RecentCall, RecentCalls, Waited};
pub use check::{MAX_IDEMPOTENCY_KEY_BYTES, MAX_KEY_BYTES, check_key};
pub use cluster::{ClusterState, Consistency, Member, Role};
pub use convert::{from_value, to_value};
pub use error::{Error, ErrorCode, Result, quote};
pub use expiry::{Expiry, MAX_DEADLINE_MS};
pub use limits::{Limit, Limits};
pub use listing::{Entry, Listing};
pub use notes::{Noted, Notes};
pub use op::{Condition, Op, Scan};
pub use precondition::{ETags, Precondition};
pub use reply::{Commit, Item, ModuleInfo, Page, Reply, Stats, TxnReply};
pub use request::{Action, Options, Ordering, Request};
pub use stream::{Change, Changes, Event, LiveResult, Position, Watch};
pub use tuning::{Tuning, TuningMode, TuningPhase, TuningSample, TuningSetting};
pub use value::{Object, Text, Value};
