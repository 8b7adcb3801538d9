//! A number of bytes that buffers share, and wait for.
//!
//! A buffer takes its part as it grows, so an announced size costs nothing. Half-grown buffers
//! could then wait for each other for ever; the overdraft, which lets one of them at a time grow
//! as it likes, rules that out.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const UNIT_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub(super) struct Budget {
    units: Arc<Semaphore>,
    overdraft: Arc<Semaphore>,
}

/// A part of a budget, given back when this is dropped.
#[derive(Default)]
pub(crate) struct Lease {
    units: Option<OwnedSemaphorePermit>,
    overdraft: Option<OwnedSemaphorePermit>,
}

impl Budget {
    pub(super) fn new(bytes: usize) -> Self {
        let units = Semaphore::new(bytes / UNIT_BYTES);
        Self { units: Arc::new(units), overdraft: Arc::new(Semaphore::new(1)) }
    }

    pub(super) fn is_overdrawn(&self) -> bool {
        self.overdraft.available_permits() == 0
    }

    /// Waits until `lease` covers `bytes` in all. It is safe to cancel.
    pub(super) async fn extend(&self, lease: &mut Lease, bytes: usize) {
        let held = lease.units.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        let missing = bytes.div_ceil(UNIT_BYTES).saturating_sub(held);
        if missing == 0 || lease.overdraft.is_some() {
            return;
        }
        let missing = missing.try_into().unwrap_or(u32::MAX);
        tokio::select! {
            biased;
            Ok(more) = Arc::clone(&self.units).acquire_many_owned(missing) => {
                match &mut lease.units {
                    Some(units) => units.merge(more),
                    None => lease.units = Some(more),
                }
            }
            Ok(overdraft) = Arc::clone(&self.overdraft).acquire_owned() => {
                lease.overdraft = Some(overdraft);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Waker};

    use super::*;

    fn is_granted(budget: &Budget, lease: &mut Lease, units: usize) -> bool {
        let extending = pin!(budget.extend(lease, units * UNIT_BYTES));
        extending.poll(&mut Context::from_waker(Waker::noop())).is_ready()
    }

    #[test]
    fn one_lease_at_a_time_may_overdraw() {
        let budget = Budget::new(4 * UNIT_BYTES);
        let (mut first, mut second) = (Lease::default(), Lease::default());
        assert!(is_granted(&budget, &mut first, 2) && is_granted(&budget, &mut second, 2));
        assert!(!budget.is_overdrawn());

        assert!(is_granted(&budget, &mut first, 100) && budget.is_overdrawn());
        assert!(!is_granted(&budget, &mut second, 3));
        drop(first);
        assert!(is_granted(&budget, &mut second, 4) && !budget.is_overdrawn());
    }
}
