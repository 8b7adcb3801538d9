//! The real source of the registry and the signal, compiled against loom, which tries the schedules
//! in turn and lets each load return the stale values that its ordering allows. There are no seeds:
//! a failure comes back on every run.

/// Takes the place of the standard macro in the source below, because loom's threads share one thread
/// of the system.
macro_rules! thread_local {
    ($(#[$doc:meta])* static $name:ident: Cell<$value:ty> = const { $initial:expr };) => {
        loom::thread_local!(static KEY: Cell<$value> = $initial);
        static $name: crate::sync::PerThread<$value> = crate::sync::PerThread(&KEY);
    };
}

#[allow(dead_code)]
#[path = "../../src/memory/order.rs"]
mod order;
#[allow(dead_code)]
#[path = "../../src/memory/registry.rs"]
mod registry;
#[path = "../../src/futures/signal.rs"]
mod signal;

mod snapshots;
mod sync;
mod waking;

/// Checks `model` with threads preempted at most `preemptions` times, and once more for each tenfold of
/// `TINEDB_TEST_SCALE`.
fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let scale = std::env::var("TINEDB_TEST_SCALE")
        .map_or(1, |text| text.parse::<usize>().expect("TINEDB_TEST_SCALE is a whole number"));
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions + scale.max(1).ilog10() as usize);
    builder.check(model);
}
