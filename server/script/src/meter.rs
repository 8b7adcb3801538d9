//! Counts a run's memory, and paces its looks at the clock.
//!
//! Reading the clock at every step would slow tight loops severalfold, but one step, such as
//! comparing two huge strings, can take many milliseconds. A step is only that slow if it has a
//! large object to work on. So the larger the run's largest object, the fewer steps pass between
//! two looks.

use std::cell::Cell;

use crate::Heap;

const MOST_STEPS_BETWEEN_LOOKS: usize = 256;
const MOST_WORK_BETWEEN_LOOKS_BYTES: usize = 128 << 20;

/// Which memory a run found none of.
#[derive(Clone, Copy)]
pub(crate) enum Shortage {
    Procedure,
    Process,
}

pub(crate) struct Meter {
    heap: Cell<Heap>,
    used_bytes: Cell<usize>,
    ceiling_bytes: Cell<usize>,
    /// Stays set for the rest of the run: when memory runs out depends on the collector, so a
    /// procedure that could catch it would not be deterministic.
    shortage: Cell<Option<Shortage>>,
    interval_steps: Cell<usize>,
    steps_left: Cell<usize>,
}

impl Default for Meter {
    fn default() -> Self {
        Self {
            used_bytes: Cell::new(0),
            ceiling_bytes: Cell::new(usize::MAX),
            heap: Cell::default(),
            shortage: Cell::new(None),
            interval_steps: Cell::new(MOST_STEPS_BETWEEN_LOOKS),
            steps_left: Cell::new(MOST_STEPS_BETWEEN_LOOKS),
        }
    }
}

impl Meter {
    /// Starts a run that may take `limit_bytes` more than the VM holds now.
    pub(crate) fn start(&self, limit_bytes: usize, heap: Heap) {
        self.heap.set(heap);
        self.ceiling_bytes.set(self.used_bytes.get().saturating_add(limit_bytes));
        self.shortage.set(None);
        self.interval_steps.set(MOST_STEPS_BETWEEN_LOOKS);
        self.steps_left.set(MOST_STEPS_BETWEEN_LOOKS);
    }

    /// The size of Luau's heap, garbage included.
    pub(crate) fn used_bytes(&self) -> usize {
        self.used_bytes.get()
    }

    pub(crate) fn shortage(&self) -> Option<Shortage> {
        self.shortage.get()
    }

    /// Notices what the run's reads, writes and futures take outside Luau's heap.
    pub(crate) fn check_heap(&self) {
        self.expect_outside(0);
    }

    /// Ends the run unless the process has room for `bytes` that a step needs outside Luau's heap.
    pub(crate) fn expect_outside(&self, bytes: usize) {
        if self.shortage.get().is_none() && !self.heap.get().has_room_for(bytes) {
            self.exhaust(Shortage::Process);
        }
    }

    /// Accounts for a block of Luau's heap, and says whether the change is allowed.
    pub(crate) fn resize(&self, old_bytes: usize, new_bytes: usize) -> bool {
        let used_bytes = (self.used_bytes.get() - old_bytes).saturating_add(new_bytes);
        if new_bytes > old_bytes && used_bytes > self.ceiling_bytes.get() {
            self.exhaust(Shortage::Procedure);
            return false;
        }
        if new_bytes > old_bytes && !self.heap.get().has_room_for(new_bytes - old_bytes) {
            self.exhaust(Shortage::Process);
            return false;
        }
        self.used_bytes.set(used_bytes);
        self.expect_steps_of(new_bytes);
        true
    }

    /// Takes back a [`Self::resize`] for which the system had no memory.
    pub(crate) fn resize_failed(&self, old_bytes: usize, new_bytes: usize) {
        self.used_bytes.set(self.used_bytes.get() - new_bytes + old_bytes);
        self.exhaust(Shortage::Process);
    }

    /// Accounts for memory outside Luau's heap that the run holds until it ends.
    pub(crate) fn charge(&self, bytes: usize) {
        self.ceiling_bytes.set(self.ceiling_bytes.get().saturating_sub(bytes));
        if self.used_bytes.get() > self.ceiling_bytes.get() {
            self.exhaust(Shortage::Procedure);
        }
    }

    fn exhaust(&self, shortage: Shortage) {
        self.shortage.set(Some(shortage));
        self.look_at_next_step();
    }

    /// Notes that from now on one step may go over `bytes` of memory.
    #[inline]
    pub(crate) fn expect_steps_of(&self, bytes: usize) {
        if bytes > MOST_WORK_BETWEEN_LOOKS_BYTES / MOST_STEPS_BETWEEN_LOOKS {
            let steps = (MOST_WORK_BETWEEN_LOOKS_BYTES / bytes).clamp(1, self.interval_steps.get());
            self.interval_steps.set(steps);
            self.steps_left.set(self.steps_left.get().min(steps));
        }
    }

    pub(crate) fn look_at_next_step(&self) {
        self.steps_left.set(1);
    }

    /// Counts a step, and says whether it is time to look.
    #[inline]
    pub(crate) fn step(&self) -> bool {
        let left = self.steps_left.get() - 1;
        self.steps_left.set(if left == 0 { self.interval_steps.get() } else { left });
        left == 0
    }
}
