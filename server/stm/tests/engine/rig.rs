//! What the tests share: stores with data, latches to order threads, and seeds.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use tinedb_stm::{Feed, Options, Ordering, Range, Result, Store, Txn, Waiters, Widening};

/// Only a test that has already failed waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn options(ordering: Ordering) -> Options {
    Options::new().ordering(ordering).deadline(Instant::now() + PATIENCE)
}

pub fn strong() -> Options {
    options(Ordering::Strong)
}

pub fn weak() -> Options {
    options(Ordering::Weak)
}

pub fn store_with(workers: usize, entries: &[(&str, i64)]) -> Store<i64> {
    let store = Store::with_workers(workers);
    set(&store, entries);
    store
}

pub fn set(store: &Store<i64>, entries: &[(&str, i64)]) {
    store.transact(|txn| entries.iter().try_for_each(|&(key, value)| txn.put(key, value))).unwrap();
}

pub fn read(txn: &mut Txn<i64>, key: &str) -> Result<i64> {
    Ok(txn.get(key)?.unwrap_or(0))
}

pub fn add(txn: &mut Txn<i64>, key: &str, by: i64) -> Result<i64> {
    let value = read(txn, key)?.wrapping_add(by);
    txn.put(key, value).map(|()| value)
}

pub fn scan(txn: &mut Txn<i64>, range: Range) -> Result<Vec<(String, i64)>> {
    let (mut cursor, mut entries) = (txn.scan(range), Vec::new());
    while let Some((key, value)) = cursor.next(txn)? {
        entries.push((key.to_str().unwrap().to_owned(), value));
    }
    Ok(entries)
}

pub fn contents(store: &Store<i64>) -> BTreeMap<String, i64> {
    store.transact(|txn| scan(txn, Range::all())).unwrap().into_iter().collect()
}

/// Opens once it has been counted down, and stays open, so that a rerun passes straight through.
#[derive(Clone)]
pub struct Latch(Arc<(Mutex<usize>, Condvar)>);

impl Latch {
    pub fn new() -> Self {
        Self::counting(1)
    }

    pub fn counting(count: usize) -> Self {
        Self(Arc::new((Mutex::new(count), Condvar::new())))
    }

    pub fn open(&self) {
        let mut count = self.0.0.lock().unwrap();
        *count = count.saturating_sub(1);
        self.0.1.notify_all();
    }

    pub fn wait(&self) {
        let count = self.0.0.lock().unwrap();
        let (count, _) = self.0.1.wait_timeout_while(count, PATIENCE, |count| *count > 0).unwrap();
        assert_eq!(*count, 0, "the latch never opened");
    }

    pub fn meet(&self) {
        self.open();
        self.wait();
    }
}

/// Keeps every worker from running futures until the latch is opened.
pub fn occupy_workers(store: &Store<i64>) -> Latch {
    let (busy, release) = (Latch::counting(store.workers()), Latch::new());
    for _ in 0..store.workers() {
        let (busy, release) = (busy.clone(), release.clone());
        store.spawn(move || {
            busy.open();
            release.wait();
        });
    }
    busy.wait();
    release
}

/// Counts the runs of a body.
#[derive(Clone, Default)]
pub struct Runs(Arc<AtomicUsize>);

impl Runs {
    /// Counts a run, and returns its number from 1.
    pub fn next(&self) -> usize {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub fn count(&self) -> usize {
        self.0.load(SeqCst)
    }
}

/// Finds how many calls of `during` were ever under way at once.
#[derive(Clone, Default)]
pub struct Gauge {
    now: Arc<AtomicUsize>,
    peak: Arc<AtomicUsize>,
}

impl Gauge {
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        self.peak.fetch_max(self.now.fetch_add(1, SeqCst) + 1, SeqCst);
        let result = work();
        self.now.fetch_sub(1, SeqCst);
        result
    }

    pub fn peak(&self) -> usize {
        self.peak.load(SeqCst)
    }
}

/// Brings a store's commits to its waiters, when asked to.
pub struct Courier {
    feed: Feed<i64>,
    waiters: Waiters<i64>,
    _widening: Widening<i64>,
}

impl Courier {
    pub fn new(store: &Store<i64>) -> Self {
        let feed = store.attach_feed(&Range::prefix("~"));
        Self { _widening: feed.widen(), feed, waiters: store.waiters().clone() }
    }

    pub fn deliver(&self) {
        self.feed.catch_up(|delivery| self.waiters.committed(&delivery.whole.unwrap()));
    }
}

pub fn is_ready(future: impl Future<Output = ()>) -> bool {
    std::pin::pin!(future).poll(&mut Context::from_waker(Waker::noop())).is_ready()
}

pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "never happened: {what}");
        std::thread::yield_now();
    }
}

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect("a whole number"))
}

pub fn scaled(count: u64) -> u64 {
    count * variable("TINEDB_TEST_SCALE").unwrap_or(1)
}

/// Runs `test` for `count` seeds, times `TINEDB_TEST_SCALE`, or for `TINEDB_TEST_SEED` that often.
pub fn for_seeds(count: u64, mut test: impl FnMut(u64)) {
    struct Reporter(u64);
    impl Drop for Reporter {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("replay with TINEDB_TEST_SEED={}", self.0);
            }
        }
    }
    let fixed = variable("TINEDB_TEST_SEED");
    for round in 0..scaled(count) {
        let reporter = Reporter(fixed.unwrap_or(round));
        test(reporter.0);
    }
}
