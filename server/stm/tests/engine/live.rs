//! Read-only transactions that are kept up to date.

use fastrand::Rng;
use tinedb_stm::{Committed, Config, Live, Range, Result, Store, Txn};

use crate::rig::{Courier, PATIENCE, for_seeds, is_ready, read, scan, set, store_with, strong};

fn sum(txn: &mut Txn<i64>, part: &Range, _: &()) -> Result<i64> {
    Ok(scan(txn, part.clone())?.into_iter().map(|(_, value)| value).sum())
}

fn total(txn: &mut Txn<i64>) -> Result<i64> {
    Ok(txn.map_range(&Range::prefix("n:"), (), sum)?.into_iter().sum())
}

fn fill(store: &Store<i64>, numbers: std::ops::Range<u32>) {
    store
        .transact(|txn| numbers.clone().try_for_each(|n| txn.put(format!("n:{n:05}"), 1)))
        .unwrap();
}

fn run<T>(
    live: &mut Live<i64>,
    courier: &Courier,
    body: impl FnMut(&mut Txn<i64>) -> Result<T>,
) -> Committed<T> {
    live.run(&strong(), || courier.deliver(), body).unwrap()
}

#[test]
fn only_the_futures_that_read_a_change_run_again() {
    let store = store_with(2, &[]);
    let (courier, mut live) = (Courier::new(&store), store.live());
    fill(&store, 0..2500);
    let first = run(&mut live, &courier, total);
    assert_eq!((first.value, first.stats.futures, first.stats.reruns), (2500, 50, 0));

    set(&store, &[("elsewhere", 1)]);
    courier.deliver();
    assert!(!is_ready(live.changed()));
    for (key, sum) in [("n:00007", 2501), ("n:01200+", 2503), ("n:99999", 2505)] {
        set(&store, &[(key, 2)]);
        courier.deliver();
        assert!(is_ready(live.changed()));
        let next = run(&mut live, &courier, total);
        assert_eq!((next.value, next.stats.futures, next.stats.reruns), (sum, 50, 1));
        assert!(!is_ready(live.changed()));
    }
}

#[test]
fn it_holds_no_snapshot_between_runs() {
    let store = store_with(1, &[("elsewhere", 1)]);
    let (courier, mut live) = (Courier::new(&store), store.live());
    fill(&store, 0..100);
    run(&mut live, &courier, total);
    set(&store, &[("elsewhere", 2), ("n:00001", 2)]);
    store.collect();
    assert_eq!(store.metrics().old_versions, 0);
}

#[test]
fn a_range_is_divided_anew_when_its_parts_are_badly_uneven() {
    let store = store_with(1, &[]);
    let (courier, mut live) = (Courier::new(&store), store.live());
    assert_eq!(run(&mut live, &courier, total).stats.futures, 1);
    fill(&store, 0..2500);
    assert_eq!(run(&mut live, &courier, total).stats.futures, 50);
    fill(&store, 2500..2600);
    let slightly_uneven = run(&mut live, &courier, total);
    assert_eq!((slightly_uneven.stats.futures, slightly_uneven.stats.reruns), (50, 1));
    fill(&store, 2600..3600);
    let divided_anew = run(&mut live, &courier, total);
    assert_eq!((divided_anew.value, divided_anew.stats.futures), (3600, 60));
}

#[test]
fn a_future_that_depends_on_its_run_is_never_reused() {
    let store = store_with(2, &[]);
    let (courier, mut live) = (Courier::new(&store), store.live());
    for now in 0..3 {
        let done = run(&mut live, &courier, |txn| {
            let timeless = txn.fork_keyed(1, move |txn| read(txn, "a"))?;
            let outer = txn.fork_keyed(2, move |txn| {
                let inner = txn.fork_keyed(3, move |txn| {
                    txn.depend_on_run();
                    Ok(now)
                })?;
                txn.join(&inner)
            })?;
            Ok(txn.join(&timeless)? + txn.join(&outer)?)
        });
        assert_eq!((done.value, done.stats.reruns), (now, if now == 0 { 0 } else { 2 }));
    }
}

/// Sums each group whose switch is on, with scans for some and look-ups for others.
fn report(txn: &mut Txn<i64>) -> Result<Vec<i64>> {
    let scale = read(txn, "scale")?;
    txn.map(0..4, scale, |txn, group, scale| {
        if read(txn, &format!("on:{group}"))? % 3 == 2 {
            return Ok(-1);
        }
        let sums = match group % 2 {
            0 => txn.map_range(&Range::prefix(format!("{group}:")), (), sum)?,
            _ => txn.map(0..300, *group, |txn, n, group| read(txn, &format!("{group}:{n}")))?,
        };
        Ok(scale + sums.into_iter().sum::<i64>())
    })
}

#[test]
fn a_live_result_is_that_of_a_fresh_run_after_random_writes() {
    let mut reused = 0;
    for_seeds(6, |seed| {
        let store = Store::with_config(Config::new().workers(3).backdating(seed % 2 == 0));
        let (courier, mut live, mut rng) =
            (Courier::new(&store), store.live(), Rng::with_seed(seed));
        let mut shown = run(&mut live, &courier, report).value;
        let mut write = || {
            for _ in 0..[1, 1, 3, 100][rng.usize(..4)] {
                let key = match rng.u8(..40) {
                    0 => "scale".into(),
                    1..4 => format!("on:{}", rng.u8(..4)),
                    _ => format!("{}:{}", rng.u8(..5), rng.u16(..400)),
                };
                match rng.i64(-2..9) {
                    ..0 => store.transact(|txn| txn.delete(&key)).unwrap(),
                    value => set(&store, &[(&key, value)]),
                }
            }
        };
        for round in 0..40 {
            write();
            courier.deliver();
            let mut writes_meanwhile = round % 3 == 0;
            while is_ready(live.changed()) {
                let done = run(&mut live, &courier, |txn| {
                    if std::mem::take(&mut writes_meanwhile) {
                        write();
                    }
                    report(txn)
                });
                reused += u64::from(done.stats.reruns < done.stats.futures / 10);
                shown = done.value;
                courier.deliver();
            }
            assert_eq!(shown, store.transact(report).unwrap());
        }
    });
    assert!(reused > 0, "no run reused most of its futures");
}

#[test]
fn a_commit_is_no_change_until_the_log_has_it() {
    let store = store_with(1, &[]);
    let mut journal = store.attach_journal(0);
    let (courier, mut live) = (Courier::new(&store), store.live());
    fill(&store, 0..10);
    assert_eq!(run(&mut live, &courier, total).value, 0);
    assert!(!is_ready(live.changed()));
    let version = journal.take(PATIENCE).last().unwrap().version();
    journal.accept(version);
    courier.deliver();
    assert!(is_ready(live.changed()));
    assert_eq!(run(&mut live, &courier, total).value, 10);
}
