//! Transactional futures: running the parts of one transaction in parallel, and putting them in order.
//!
//! A *run* is one execution of the top level or of a future. Forks and joins cut a run into
//! *segments*, and each segment and each future has a *position* in the run's program order:
//!
//! ```text
//!   position     0         1          2         3          4
//!                segment   future A   segment   future B   segment (open)
//!                └──────── settled ─────────┘   running    speculating
//! ```
//!
//! The writes of these parts go into the run's *timeline*. A *view* is a position in each of the
//! timelines from a run up to the top level, above the transaction's snapshot; it never changes.
//! Every part runs on some view, which may lack futures that have not finished, and leaves a
//! *premise*: that view, and what it read there. A finished future is a *memo*: premise, writes and
//! result. It can be *placed* at any position where its premise holds.
//!
//! That one test gives everything else. Strong ordering places in program order and reruns the future
//! whose premise fails. If a segment's fails, the run is *replayed* from its start, and its forks find
//! their old memos. Weak ordering tries the fork and then the join. A *repair* is a replay of the top
//! level on a newer snapshot. Nothing leaves a run, not even an error, except through a placed memo.
//!
//! | Module | Job |
//! |---|---|
//! | `handle`, `body`, `memo` | a future's name, its code, and what its runs leave |
//! | `timeline`, `filter`, `view`, `buffered` | buffered writes and notes, and reading through them |
//! | `scope` | one run's futures, and how far each has come |
//! | `strong`, `throttle`, `weak`, `readers` | where and when each ordering places them |
//! | `placing`, `effects`, `merge` | adding a part to its run, and summing up a finished run |
//! | `staleness` | what a repair would cost |
//! | `dispatch`, `crew`, `signal`, `pool` | which thread runs what |

mod body;
mod buffered;
mod crew;
mod dispatch;
mod effects;
mod filter;
mod handle;
mod memo;
mod merge;
mod placing;
mod pool;
mod readers;
mod scope;
mod signal;
mod staleness;
mod strong;
mod throttle;
mod timeline;
mod view;
mod weak;

pub(crate) use self::body::{Body, Closure};
pub(crate) use self::buffered::Buffered;
pub(crate) use self::crew::{Crew, SplitRequest, Splits};
pub(crate) use self::dispatch::Job;
pub use self::handle::Future;
pub(crate) use self::handle::{FutureId, Name};
pub(crate) use self::memo::{Effects, Forked, History, Memo, Observed, Outcome, Premise, Step};
pub(crate) use self::pool::Pool;
pub(crate) use self::scope::{Halt, Scope, Standing};
pub(crate) use self::timeline::{Fact, Note, Position};
pub(crate) use self::view::View;
pub(crate) use self::weak::AtFork;

type HashMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;
