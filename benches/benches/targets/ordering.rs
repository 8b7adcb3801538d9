//! Weak against strong ordering, with sleeping work on 16 workers.

use std::collections::VecDeque;
use std::time::Duration;

use tinedb_stm::{Future, Options, Ordering, Result, Store, Txn};

use crate::ratio::{Ratios, Side, Target, time};

const WORKERS: usize = 16;
const TASK: Duration = Duration::from_millis(5);
const STRAGGLER: Duration = Duration::from_millis(50);
/// How many futures of a stream are under way at once.
const WINDOW: usize = 8;

fn fork_task(txn: &mut Txn<u64>, number: usize, duration: Duration) -> Result<Future<()>> {
    txn.fork_keyed(number, move |txn| {
        let key = format!("task:{number}");
        let runs = txn.get(&key)?.unwrap_or(0);
        txn.sleep(duration)?;
        txn.put(key, runs + 1)
    })
}

fn independent(txn: &mut Txn<u64>) -> Result<()> {
    let futures =
        (0..4 * WORKERS).map(|number| fork_task(txn, number, TASK)).collect::<Result<Vec<_>>>()?;
    futures.iter().try_for_each(|future| txn.join(future))
}

/// Each continuation reads what its future writes, and hands that to the next future.
fn conflicting(txn: &mut Txn<u64>) -> Result<()> {
    let (mut futures, mut seen) = (Vec::new(), 0);
    for number in 0..WORKERS - 1 {
        futures.push(txn.fork_keyed((number, seen), move |txn| {
            let key = format!("task:{number}");
            let runs = txn.get(&key)?.unwrap_or(0);
            txn.sleep(TASK)?;
            txn.put(key, (runs + seen) % 1_000_003 + 1)
        })?);
        seen = txn.get(format!("task:{number}"))?.unwrap_or(0);
    }
    futures.iter().try_for_each(|future| txn.join(future))
}

fn stream(txn: &mut Txn<u64>, in_order: bool) -> Result<()> {
    let mut under_way = VecDeque::new();
    for number in 0..100 {
        if under_way.len() == WINDOW {
            let index = if in_order {
                0
            } else {
                txn.join_any(under_way.make_contiguous())?.expect("one is unjoined").0
            };
            txn.join(&under_way.remove(index).expect("the index is in the window"))?;
        }
        under_way.push_back(fork_task(
            txn,
            number,
            if number % 10 == 0 { STRAGGLER } else { TASK },
        )?);
    }
    under_way.iter().try_for_each(|future| txn.join(future))
}

fn run(
    store: &Store<u64>,
    ordering: Ordering,
    body: impl FnMut(&mut Txn<u64>) -> Result<()>,
) -> Duration {
    time(|| store.transact_with(&Options::new().ordering(ordering), body).expect("it commits"))
}

pub fn measure(ratios: &mut Ratios) {
    ratios.compare("ordering/weak against strong, no conflicts", Target::AtMost(1.05), || {
        let store = Store::with_workers(WORKERS);
        move |side| {
            run(
                &store,
                if side == Side::Numerator { Ordering::Weak } else { Ordering::Strong },
                independent,
            )
        }
    });
    ratios.compare("ordering/speed-up of weak, conflicts", Target::AtLeast(2.0), || {
        let store = Store::with_workers(WORKERS);
        move |side| {
            run(
                &store,
                if side == Side::Numerator { Ordering::Strong } else { Ordering::Weak },
                conflicting,
            )
        }
    });
    ratios.compare("ordering/speed-up of join_any, stragglers", Target::AtLeast(2.0), || {
        let store = Store::with_workers(WORKERS);
        move |side| run(&store, Ordering::Weak, |txn| stream(txn, side == Side::Numerator))
    });
}
