//! Points in the commit at which a test can stop a thread.

use std::cell::RefCell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Validated,
    Appended,
    Accepted,
    BeforeInstall,
    BeforeInsert,
    BeforeHash,
    Hashing,
    WrittenBack,
    Published,
}

type Hook = Box<dyn FnMut(Step)>;

thread_local! {
    static HOOK: RefCell<Option<Hook>> = const { RefCell::new(None) };
}

/// Has this thread call `hook` at every step.
pub(crate) fn on_each_step(hook: impl FnMut(Step) + 'static) {
    HOOK.set(Some(Box::new(hook)));
}

pub(super) fn at(step: Step) {
    HOOK.with_borrow_mut(|hook| hook.iter_mut().for_each(|hook| hook(step)));
}
