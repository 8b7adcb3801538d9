//! The share of the interest job that only one thread can do at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use tinedb_client::Options;
use tinedb_stm::{Error, Range, Store, Txn};

use super::{Pair, Procedures};

/// The engine's serial time, plus that of Luau, over the time of the procedure on one worker. A job
/// whose parts do nothing bounds Luau's.
pub fn as_procedure(accounts: u32, rounds: u32) -> Result<Vec<Pair>> {
    let mut config = tinedb::Config::default();
    config.workers = 1;
    let (store, server) = (store_of(accounts), Procedures::start(config)?);
    server.reset(accounts)?;
    let job = |pays: bool| server.time(Options::new(), "writers.over_parts", (pays,));
    (0..rounds).map(|_| Ok((job(false)? + engine_share(&store).0, job(true)?))).collect()
}

pub fn in_rust(accounts: u32, rounds: u32) -> Result<Vec<Pair>> {
    let store = store_of(accounts);
    Ok((0..rounds).map(|_| engine_share(&store)).collect())
}

fn store_of(accounts: u32) -> Store<i64> {
    let store = Store::with_workers(1);
    store.restore((0..accounts).map(|id| (format!("acct:{id:07}"), Some(1000))));
    store
}

/// The time spent in the bodies of futures, in nanoseconds.
static BODY_NANOS: AtomicU64 = AtomicU64::new(0);

fn pay(txn: &mut Txn<i64>) -> tinedb_stm::Result<()> {
    let pay_part = |txn: &mut Txn<i64>, part: &Range, (): &()| {
        let (mut accounts, start) = (txn.scan(part.clone()), Instant::now());
        while let Some((key, balance)) = accounts.next(txn)? {
            txn.put(key, balance + 1)?;
        }
        BODY_NANOS.fetch_add(start.elapsed().as_nanos() as u64, Relaxed);
        Ok(())
    };
    txn.map_range(&Range::prefix("acct:"), (), pay_part).map(drop)
}

/// The serial time and the whole time of the job on one thread, through the Rust API.
///
/// Only the futures' bodies and the write-back count as parallel. The write-back begins when the
/// commit has its version. What comes after it is timed in a job that fails at its very end.
fn engine_share(store: &Store<i64>) -> Pair {
    store.collect();
    BODY_NANOS.store(0, Relaxed);
    let (ordered_after, start) = (Arc::new(AtomicU64::new(0)), Instant::now());
    let job = |txn: &mut Txn<i64>| {
        let ordered_after = Arc::clone(&ordered_after);
        txn.put_at_commit("jobs", move |_, _| {
            ordered_after.store(start.elapsed().as_nanos() as u64, Relaxed);
            1
        })?;
        pay(txn)
    };
    store.transact(job).expect("the job commits");
    let whole = start.elapsed();
    let until_ordered =
        Duration::from_nanos(ordered_after.load(Relaxed) - BODY_NANOS.load(Relaxed));

    store.collect();
    let mut ended = start;
    let failing = |txn: &mut Txn<i64>| {
        pay(txn)?;
        ended = Instant::now();
        Err::<(), _>(Error::abort("undone"))
    };
    store.transact(failing).expect_err("the job fails");
    (until_ordered + ended.elapsed(), whole)
}
