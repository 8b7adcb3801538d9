//! What a transaction does after its commit has lost: repair, catch up, or reserve.
//!
//! Under steady rival writes a long transaction never finds all its reads intact. But each repair
//! does only the futures that went stale during the one before, so the rounds get shorter. They go on
//! without a reservation while they do, and rivals wait only for the last and shortest.

use std::time::Duration;

/// An attempt this long does not risk another whole pass.
const LONG_ATTEMPT: Duration = if cfg!(test) { Duration::ZERO } else { Duration::from_millis(2) };
/// A repair is likely to succeed if no more than this many others committed during the attempt.
const QUIET_COMMITS: u64 = 16;
/// A round is worth doing without a reservation if it is at most this share of the one before. All
/// the rounds together then take at most five times the first.
const SHRINKING: f64 = 0.8;
/// Rivals may as well wait for this much work as for the replay around it.
const LITTLE_WORK: Duration = if cfg!(test) { Duration::ZERO } else { Duration::from_millis(3) };

/// What the next run is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Next {
    /// A new attempt, still without a reservation.
    Repair,
    /// One more round of the same attempt.
    CatchUp,
    /// A new attempt, which reserves what this one read.
    Reserve,
}

/// What is known about a run whose commit lost.
pub(super) struct Loss {
    pub is_first: bool,
    pub took: Duration,
    pub rival_commits: u64,
    /// How long all its futures took when they last ran, if it has any.
    pub futures_work: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Strategy {
    /// The futures' work that the last run had to do again, if that was estimated.
    last_stale_work: Option<Duration>,
}

impl Strategy {
    /// `stale_work` estimates how much of the futures' work has to be done again.
    pub fn after(&mut self, loss: &Loss, stale_work: impl FnOnce() -> Duration) -> Next {
        let is_long = loss.took >= LONG_ATTEMPT;
        let Some(futures_work) = loss.futures_work.filter(|_| is_long) else {
            return if loss.is_first && !is_long { Next::Repair } else { Next::Reserve };
        };
        let stale = stale_work();
        let last_stale = self.last_stale_work.replace(stale);
        let shrinks = |next: Duration, last: Duration| next < last.mul_f64(SHRINKING);
        if loss.is_first {
            let own = loss.took.saturating_sub(futures_work);
            let is_promising = shrinks(own + stale, own + futures_work);
            if is_promising || loss.rival_commits <= QUIET_COMMITS {
                Next::Repair
            } else {
                Next::Reserve
            }
        } else if stale > LITTLE_WORK && shrinks(stale, last_stale.unwrap_or(futures_work)) {
            Next::CatchUp
        } else {
            Next::Reserve
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Next::{CatchUp, Repair, Reserve};
    use super::*;

    /// What follows each loss of a transaction whose futures took 100 ms, until it reserves.
    fn plan(own_ms: u64, stale_ms: &[u64]) -> Vec<Next> {
        let (mut strategy, futures_work) = (Strategy::default(), Duration::from_millis(100));
        let next = |(round, &stale_ms): (usize, &u64)| {
            let took = futures_work + Duration::from_millis(own_ms);
            let futures_work = Some(futures_work);
            let loss = Loss { is_first: round == 0, took, rival_commits: 1000, futures_work };
            strategy.after(&loss, || Duration::from_millis(stale_ms))
        };
        stale_ms.iter().enumerate().map(next).collect()
    }

    #[test]
    fn it_catches_up_while_the_rounds_shrink() {
        assert_eq!(plan(0, &[50, 25, 12, 11]), [Repair, CatchUp, CatchUp, Reserve]);
        assert_eq!(plan(0, &[10, 0]), [Repair, Reserve]);
    }

    #[test]
    fn it_reserves_at_once_if_a_repair_would_do_most_of_the_work_again() {
        assert_eq!(plan(0, &[90]), [Reserve]);
        assert_eq!(plan(900, &[0]), [Reserve]);
    }
}
