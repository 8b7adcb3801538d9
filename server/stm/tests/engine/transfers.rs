//! Money moves between accounts that come and go, while audits and the collector run.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::scope;

use fastrand::Rng;
use tinedb_stm::{Config, Options, Range, Result, Store, Txn};

use crate::rig::{contents, for_seeds, read, scan, strong, weak};

const ACCOUNTS: u32 = 40;
const TOTAL: i64 = 200;

fn account(number: u32) -> String {
    format!("acct:{number:02}")
}

/// An empty account is deleted, so the audits' scans meet phantoms.
fn transfer(txn: &mut Txn<i64>, from: u32, to: u32) -> Result<()> {
    let balance = read(txn, &account(from))?;
    match balance / 2 {
        0 => txn.delete(account(from))?,
        half => txn.put(account(from), half)?,
    }
    let target = read(txn, &account(to))? + balance - balance / 2;
    if target > 0 { txn.put(account(to), target) } else { Ok(()) }
}

fn audit(txn: &mut Txn<i64>, by_key: bool) -> Result<i64> {
    let mut futures = Vec::new();
    if by_key {
        for number in 0..ACCOUNTS {
            futures.push(txn.fork(move |txn| read(txn, &account(number)))?);
        }
    } else {
        for part in txn.split(&Range::prefix("acct:"), 4)? {
            futures.push(
                txn.fork(move |txn| {
                    Ok(scan(txn, part.clone())?.iter().map(|entry| entry.1).sum())
                })?,
            );
        }
    }
    futures.iter().map(|future| txn.join(future)).sum()
}

fn run(backdating: bool, options: fn() -> Options, seed: u64) {
    let (store, done) = (
        Store::with_config(Config::new().workers(3).backdating(backdating)),
        AtomicBool::new(false),
    );
    store.transact(|txn| txn.put(account(0), TOTAL)).unwrap();
    scope(|threads| {
        for thread in 0..3 {
            let (store, done, mut rng) = (&store, &done, Rng::with_seed(3 * seed + thread));
            threads.spawn(move || {
                while !done.load(SeqCst) {
                    let (from, to) = (rng.u32(..ACCOUNTS), rng.u32(..ACCOUNTS));
                    store.transact(|txn| transfer(txn, from, to)).unwrap();
                    match rng.u8(..64) {
                        0 => store.collect(),
                        1..8 => std::thread::yield_now(),
                        _ => {}
                    }
                }
            });
        }
        let auditor = threads.spawn(|| {
            for round in 0..40 {
                let body = |txn: &mut Txn<i64>| {
                    // Even an attempt that will lose sees a state that existed.
                    assert_eq!(audit(txn, round % 2 == 0)?, TOTAL);
                    if round % 4 < 2 { transfer(txn, round, 0) } else { Ok(()) }
                };
                let attempts = store.transact_with(&options(), body).unwrap().stats.attempts;
                assert!(attempts == 1 || round % 4 < 2, "a reader conflicted");
            }
        });
        let audited = auditor.join();
        done.store(true, SeqCst);
        audited.unwrap();
    });
    let accounts = contents(&store);
    assert_eq!(
        (accounts.values().sum::<i64>(), accounts.len() as u64),
        (TOTAL, store.metrics().keys)
    );
}

#[test]
fn audits_always_see_the_total() {
    for_seeds(4, |seed| run(seed % 2 == 0, if seed % 4 < 2 { strong } else { weak }, seed));
}
