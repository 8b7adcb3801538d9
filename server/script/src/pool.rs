//! Each thread's idle VMs.
//!
//! A fork, a join or a poll may run another future on top of the current one, so a thread needs
//! one VM for each run on its stack.

use std::cell::RefCell;

use crate::parcel::Parcel;
use crate::run::Call;
use crate::transaction::Transaction;
use crate::vm::Vm;

const MOST_IDLE_VMS: usize = 32;

/// The native stack that one run may need. Luau stops at 200 nested callbacks, and a pattern or a
/// conversion may recurse on top of those. It is well under a tokio thread's 2 MiB, so that an
/// ordinary call stays on the stack that it came on.
const RUN_STACK_BYTES: usize = 1 << 20;
const NEW_STACK_BYTES: usize = 8 << 20;

thread_local! {
    static IDLE: RefCell<Vec<Vm>> = const { RefCell::new(Vec::new()) };
}

/// Runs `call` on a VM of this thread. A panic drops that VM on its way out.
pub(crate) fn run(txn: &mut dyn Transaction, call: &Call) -> tinedb_stm::Result<Parcel> {
    with_stack(|| {
        let mut vm = IDLE.with_borrow_mut(Vec::pop).unwrap_or_else(Vm::new);
        let result = vm.call(txn, call);
        if vm.is_worth_keeping() {
            IDLE.with_borrow_mut(|idle| {
                let bytes: usize = idle.iter().chain([&vm]).map(Vm::used_bytes).sum();
                if idle.len() < MOST_IDLE_VMS && bytes <= call.module.config().heap.idle_bytes {
                    idle.push(vm);
                }
            });
        }
        result
    })
}

/// Runs `body` with enough native stack for one run.
pub(crate) fn with_stack<R>(body: impl FnOnce() -> R) -> R {
    stacker::maybe_grow(RUN_STACK_BYTES, NEW_STACK_BYTES, body)
}
