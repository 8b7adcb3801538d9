//! The scans that a run has open.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use tinedb_packed::Fields;

use crate::UserScan;

/// `None` once the scan has ended.
pub(crate) type Position = RefCell<Option<OpenScan>>;

pub(crate) struct OpenScan {
    pub(crate) cursor: UserScan,
    pub(crate) remaining: u64,
    pub(crate) fields: Option<Fields>,
    pub(crate) keys_only: bool,
    /// How many values a loop takes one by one before its next batch, and how many that may have.
    pub(crate) single_steps: usize,
    pub(crate) batch_size: usize,
}

/// Values that a loop has been given, and that its scan has yet to pass.
pub(crate) struct Batch {
    pub(crate) position: Rc<Position>,
    pub(crate) count: usize,
}

/// The scans that a run has opened. One that was left unfinished is closed when Luau collects it
/// or when the run ends, whichever comes first.
#[derive(Default)]
pub(crate) struct Scans(Vec<Weak<Position>>);

impl Scans {
    pub(crate) fn track(&mut self, position: &Rc<Position>) {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|position| position.strong_count() > 0);
            self.0.reserve(self.0.len());
        }
        self.0.push(Rc::downgrade(position));
    }

    pub(super) fn close_all(&mut self) {
        for position in std::mem::take(&mut self.0).iter().filter_map(Weak::upgrade) {
            position.take();
        }
    }
}
