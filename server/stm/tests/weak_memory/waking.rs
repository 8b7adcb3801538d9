//! The waking of joins. No wait times out here, so a lost wake-up is a deadlock.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use loom::thread::{JoinHandle, spawn};

use crate::check;
use crate::signal::Signal;
use crate::sync::AtomicUsize;

#[derive(Default)]
struct Futures {
    signal: Signal,
    /// Relaxed, so that only the signal orders it.
    finished: AtomicUsize,
}

impl Futures {
    fn on_a_thread(self: &Arc<Self>, work: fn(&Self)) -> JoinHandle<()> {
        let futures = Arc::clone(self);
        spawn(move || work(&futures))
    }

    fn finish_one(&self) {
        self.finished.fetch_add(1, Relaxed);
        self.signal.notify();
    }

    /// The loop of a transaction's join.
    fn join(&self, count: usize) {
        loop {
            let seen = self.signal.count();
            if self.finished.load(Relaxed) >= count {
                return;
            }
            self.signal.wait(seen, Duration::MAX);
        }
    }
}

#[test]
fn a_join_wakes_for_the_last_of_two_futures() {
    check(2, || {
        let futures = Arc::new(Futures::default());
        let workers = [Futures::finish_one; 2].map(|work| futures.on_a_thread(work));
        futures.join(2);
        workers.into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn one_future_wakes_both_its_joins() {
    check(2, || {
        let futures = Arc::new(Futures::default());
        let joins = [(); 2].map(|()| futures.on_a_thread(|futures| futures.join(1)));
        futures.finish_one();
        joins.into_iter().for_each(|thread| thread.join().unwrap());
    });
}
