//! The real source of the memory, compiled against shuttle and run under seeded schedules.
//!
//! A `script` says what some threads do, `run` plays it on a `Memory`, and `history` looks for a
//! serial order that explains what they saw. `sync` stands in for the engine's module of that name.
//! Shuttle treats every access as sequentially consistent; `tests/weak_memory` covers the fences.

#[allow(dead_code)]
#[path = "../../src/feed.rs"]
mod feed;
#[path = "../../src/interests/mod.rs"]
mod interests;
#[allow(dead_code)]
#[path = "../../src/key.rs"]
mod key;
#[allow(dead_code, unused_imports)]
#[path = "../../src/memory/mod.rs"]
mod memory;
#[allow(dead_code)]
#[path = "../../src/range.rs"]
mod range;
#[allow(dead_code)]
#[path = "../../src/waiting/mod.rs"]
mod waiting;

mod backdating;
mod backlog;
mod collection;
mod commits;
mod epoch;
mod explore;
mod history;
mod journal;
mod random;
mod reservations;
mod run;
mod schedule;
mod script;
mod sync;
mod token;
mod trail;
mod waking;
