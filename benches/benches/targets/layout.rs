//! What the compact layout gains, and what skipping the barriers on private boxes does.

use std::hint::black_box;

use tinedb_stm::{Key, Options, Result, Store, Txn};

use crate::ratio::{Ratios, Side, Target, time};

const KEYS: usize = 1_000_000;
const PRIVATE_BOXES: usize = 1000;
const ROUNDS: usize = 100;

fn keys(count: usize) -> Vec<Key> {
    (0..count).map(|number| Key::new(format!("key:{number:08}"))).collect()
}

fn write_all(store: &Store<u64>, keys: &[Key]) {
    store.transact(|txn| keys.iter().try_for_each(|key| txn.put(key, 1))).expect("the keys load");
    store.collect();
}

fn count_by_key(txn: &mut Txn<u64>, keys: &[Key]) -> Result<()> {
    keys.iter().try_for_each(|key| txn.put(key, 0))?;
    for key in (0..ROUNDS).flat_map(|_| keys) {
        let count = txn.get(key)?.unwrap_or(0);
        txn.put(key, count + 1)?;
    }
    Ok(())
}

fn count_by_handle(txn: &mut Txn<u64>, keys: &[Key]) -> Result<()> {
    let boxes = keys.iter().map(|key| txn.create(key, 0)).collect::<Result<Vec<_>>>()?;
    for new in (0..ROUNDS).flat_map(|_| &boxes) {
        let count = txn.get_new(new)?.unwrap_or(0);
        txn.put_new(new, count + 1)?;
    }
    Ok(())
}

pub fn measure(ratios: &mut Ratios) {
    ratios.compare("layout/speed-up of compact boxes", Target::None, || {
        let (mut keys, compact, extended) = (keys(KEYS), Store::new(), Store::new());
        write_all(&compact, &keys);
        // An older snapshot keeps the collector from compacting anything.
        let older = extended.begin(&Options::new());
        write_all(&extended, &keys);
        fastrand::shuffle(&mut keys);
        move |side| {
            black_box(&older);
            let store = if side == Side::Numerator { &extended } else { &compact };
            let read_all = |txn: &mut Txn<u64>| {
                keys.iter().try_fold(0, |sum, key| Ok(sum + txn.get(key)?.unwrap_or(0)))
            };
            let options = Options::new().read_only(true);
            time(|| store.transact_with(&options, read_all).expect("it reads"))
        }
    });
    ratios.compare("layout/speed-up of private boxes", Target::None, || {
        let (keys, store) = (keys(PRIVATE_BOXES), Store::new());
        move |side| {
            let count = if side == Side::Numerator { count_by_key } else { count_by_handle };
            time(|| store.transact(|txn| count(txn, &keys)).expect("it commits"))
        }
    });
}
