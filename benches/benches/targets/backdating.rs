//! What committing in the past costs readers, and how many conflicts it saves.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tinedb_stm::{Config, Key, Options, Result, Store, Txn};

use crate::ratio::{Ratios, Side, Target, time};

const KEYS: usize = 100_000;
const TRANSACTIONS: usize = 20_000;
/// How many transactions overlap, and over how many keys, when conflicts are counted.
const OVERLAPPING: usize = 8;
const HOT_KEYS: usize = 100;

fn loaded(backdating: bool, keys: &[Key]) -> Store<u64> {
    let store = Store::with_config(Config::new().workers(1).backdating(backdating));
    store.transact(|txn| keys.iter().try_for_each(|key| txn.put(key, 0))).expect("the keys load");
    store.collect();
    store
}

/// Times single-key reads of every key, while another thread commits.
fn read_all(store: &Store<u64>, keys: &[Key]) -> Duration {
    let stop = AtomicBool::new(false);
    std::thread::scope(|threads| {
        threads.spawn(|| {
            while !stop.load(Relaxed) {
                store.transact(|txn| transfer(txn, keys, 0)).expect("the transfer commits");
            }
        });
        let elapsed = time(|| keys.iter().for_each(|key| _ = black_box(store.get(key))));
        stop.store(true, Relaxed);
        elapsed
    })
}

/// Reads two keys and writes both.
fn transfer(txn: &mut Txn<u64>, keys: &[Key], _: usize) -> Result<()> {
    (0..2).map(|_| &keys[fastrand::usize(..keys.len())]).try_for_each(|key| {
        let value = txn.get(key)?.unwrap_or(0);
        txn.put(key, value + 1)
    })
}

/// Reads four prices and writes a new order; or, one time in four, changes prices.
fn order(txn: &mut Txn<u64>, keys: &[Key], number: usize) -> Result<()> {
    if number.is_multiple_of(4) {
        return transfer(txn, keys, number);
    }
    let prices = (0..4).map(|_| txn.get(&keys[fastrand::usize(..keys.len())]));
    let total = prices.sum::<Result<Option<u64>>>()?.unwrap_or(0);
    txn.put(format!("order:{number}"), total)
}

/// Counts the conflicts when each transaction commits only after several more have run.
fn conflicts(
    store: &Store<u64>,
    keys: &[Key],
    body: fn(&mut Txn<u64>, &[Key], usize) -> Result<()>,
) -> u64 {
    fastrand::seed(1);
    let mut open = std::collections::VecDeque::new();
    for number in 0..TRANSACTIONS {
        let mut txn = store.begin(&Options::new());
        body(&mut txn, keys, number).expect("the body runs");
        open.push_back(txn);
        if open.len() == OVERLAPPING {
            let _ = open.pop_front().map(|oldest| oldest.commit());
        }
    }
    store.metrics().conflicts
}

pub fn measure(ratios: &mut Ratios) {
    ratios.compare("backdating/cost to a reader", Target::None, || {
        let keys: Vec<_> = (0..KEYS).map(|number| Key::new(format!("key:{number}"))).collect();
        for (name, body) in [("transfers", transfer as fn(&mut _, &_, _) -> _), ("orders", order)] {
            let hot = &keys[..HOT_KEYS];
            let [off, on] =
                [false, true].map(|backdating| conflicts(&loaded(backdating, hot), hot, body));
            println!("conflicts in {TRANSACTIONS} {name}: {off} without backdating, {on} with it");
        }
        let (on, off) = (loaded(true, &keys), loaded(false, &keys));
        move |side| read_all(if side == Side::Numerator { &on } else { &off }, &keys)
    });
}
