//! Finds out whether a transaction is really long.
//!
//! The engine's budget is wall-clock time, which a small transaction also uses up if it meets a cold Luau
//! VM or its thread is descheduled. To call it long would put it behind every long transaction. So
//! a transaction is long only when it forks or sleeps, or when a repeated attempt has kept a core busy.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use tinedb_stm as stm;

const BUDGET: Duration = Duration::from_millis(10);
const MOST_ATTEMPTS: usize = 8;

/// Calls `attempt` with a budget, and again if the verdict is unclear. `OverBudget` means that the
/// transaction is long.
pub(crate) fn run<T>(mut attempt: impl FnMut(Duration) -> stm::Result<T>) -> stm::Result<T> {
    let mut budget = BUDGET;
    let mut attempts = 0;
    loop {
        let (started, busy_before) = (Instant::now(), busy_time());
        let outcome = attempt(budget);
        attempts += 1;
        let was_busy = busy_time().saturating_sub(busy_before) >= BUDGET / 2;
        // Giving up before the budget is over means that it forked or slept.
        let is_long = started.elapsed() < budget || (was_busy && attempts > 1);
        if !matches!(outcome, Err(stm::Error::OverBudget)) || is_long || attempts == MOST_ATTEMPTS {
            return outcome;
        }
        if !was_busy {
            budget *= 2;
        }
    }
}

/// How long this thread has been on a core.
fn busy_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_off_the_core_does_not_make_a_transaction_long() {
        let mut attempts = 0;
        let descheduled = |budget| {
            attempts += 1;
            if attempts == 4 {
                return Ok(());
            }
            std::thread::sleep(budget);
            Err(stm::Error::OverBudget)
        };
        run(descheduled).unwrap();
    }
}
