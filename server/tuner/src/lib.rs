//! The search for the best parallelism of tinedb.
//!
//! A server with n workers can run t long transactions at once and give each c of the workers, for
//! any t × c ≤ n. Which [`Setting`] commits the most depends on the workload, and is found by trying.
//!
//! - [`Search`] chooses what to try. It is given throughputs, from a server or from a table.
//! - [`Tuner`] runs searches on a live load: it turns arrivals and commits into throughputs, waits
//!   out idle time, and starts again when the workload shifts.
//!
//! Neither reads a clock nor starts a thread, so each does the same whenever it is told the same.

mod control;
mod search;
mod space;

pub use control::{Allotment, Event, Tuner};
pub use search::{Phase, Sample, Search, Strategy};
pub use space::{Setting, Space};
