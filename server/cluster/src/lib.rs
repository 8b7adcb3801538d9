//! Keeps the same store on several nodes. It is a part of the tinedb server, and has no stable API.
//!
//! openraft orders the log. What is replicated is write sets, so a transaction runs once, on the
//! leader, and every node gives its commit the same version:
//!
//! ```text
//! leader:    commit ─► journal ─► pieces of a group ─► Raft ─► accept: readers see it, replies go out
//! follower:                                            Raft ─► the same writes at the same versions
//! ```
//!
//! # Epochs
//!
//! A leader orders commits before it knows that they will win. So it first logs a `Begin`, and takes
//! writes only once that is applied. A `Begin` starts an *epoch*: every node jumps to a version far
//! above any that the last leader can have given out, and the last leader undoes what it has ordered
//! and the log does not hold. A group names the version that it follows, so no group of an earlier
//! epoch fits after that, and neither does a second copy of a group. A group that does not fit is
//! skipped by every node.
//!
//! A leader that steps down undoes nothing, since its commits may still win. They stay invisible
//! until they are applied, or until the next `Begin` shows that they never will be.
//!
//! # The source
//!
//! | Module | Job |
//! |---|---|
//! | `cluster`, `node` | what the server calls; Raft's thread, and the state that its tasks share |
//! | `founding`, `refusal`, `members` | how a folder comes to belong to a cluster; changes of membership |
//! | `leading`, `barrier`, `stall`, `steward` | proposing groups; confirming reads; giving up on a majority; watching this node's role |
//! | `replica` | the thread that owns the store's journal, and applies the log |
//! | `storage` | openraft's two storage traits, on `tinedb-log` |
//! | `peers` | connections between nodes |

mod barrier;
mod cluster;
mod founding;
mod leading;
mod members;
mod node;
mod peers;
mod refusal;
mod replica;
mod settings;
mod stall;
mod steward;
mod storage;
mod types;

pub use crate::cluster::{Cluster, Fate, Readings, Recovered, is_node_folder};
pub use crate::members::ChangeError;
pub use crate::peers::{CallError, Forwarded, Handler, HungUp};
pub use crate::replica::{Codec, Observer};
pub use crate::settings::{Settings, Start};
pub use crate::steward::{Member, View};
pub use crate::types::NodeId;
