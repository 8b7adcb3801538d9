//! The speed targets of the engine and the log, each a ratio within one run.
//!
//! `cargo bench -p tinedb-bench --bench targets [-- FILTER]` ends with a table of the ratios.

mod backdating;
mod durability;
mod futures;
mod layout;
mod ordering;
mod progress;
mod ratio;
#[path = "../../src/rig.rs"]
mod rig;

use std::time::Duration;

use criterion::Criterion;

/// The server's allocator.
#[global_allocator]
static ALLOCATOR: tinedb::Allocator = tinedb::Allocator;

fn main() {
    let criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(4))
        .configure_from_args();
    let mut ratios = ratio::Ratios::new(criterion);
    futures::measure(&mut ratios);
    ordering::measure(&mut ratios);
    progress::measure(&mut ratios);
    backdating::measure(&mut ratios);
    durability::measure(&mut ratios);
    layout::measure(&mut ratios);
    ratios.report();
}
