//! Finds out whether a job is really long.
//!
//! The engine's budget is wall-clock time, which a small job also uses up if it meets a cold Luau
//! VM or its thread is descheduled. To call it long would put it behind every long transaction. So
//! a job is long only when it forks or sleeps, or when a repeated attempt has kept a core busy.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use tinedb_proto::Reply;
use tinedb_stm::{self as stm, Options};

use super::{Job, Thread};

const BUDGET: Duration = Duration::from_millis(10);
const MOST_ATTEMPTS: usize = 8;

/// Attempts `job` on this thread. `OverBudget` means that it is long.
pub(super) fn run(job: &impl Job, options: &Options) -> stm::Result<Reply> {
    let mut budget = BUDGET;
    for attempt in 0..MOST_ATTEMPTS {
        let (started, busy_before) = (Instant::now(), busy_time());
        let outcome = job.attempt(&options.clone().budget(budget), Thread::MayBlock);
        // Giving up before the budget is over means that it forked or slept.
        if !matches!(outcome, Err(stm::Error::OverBudget)) || started.elapsed() < budget {
            return outcome;
        }
        if busy_time().saturating_sub(busy_before) < BUDGET / 2 {
            budget *= 2;
        } else if attempt > 0 {
            break;
        }
    }
    Err(stm::Error::OverBudget)
}

/// How long this thread has been on a core.
fn busy_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
