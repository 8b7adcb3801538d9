//! Taking and ending snapshots against the committer and the collector.

use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::thread::{JoinHandle, spawn};

use crate::check;
use crate::order::Version;
use crate::registry::{Lease, Registry};

/// A registry, and one cell for the data of each version. Loom fails any access to a cell that is not
/// ordered with a write to it.
struct Versions {
    registry: Registry,
    data: [UnsafeCell<()>; 3],
}

impl Versions {
    #[expect(clippy::arc_with_non_send_sync, reason = "loom's threads are not real ones")]
    fn new() -> Arc<Self> {
        let registry = Registry::new();
        // Loom cannot see the `OnceLock` that shares the slots, so they are made before the threads.
        registry.release(&registry.lease());
        Arc::new(Self { registry, data: Default::default() })
    }

    fn on_a_thread(self: &Arc<Self>, work: fn(&Self)) -> JoinHandle<()> {
        let versions = Arc::clone(self);
        spawn(move || work(&versions))
    }

    fn read(&self) {
        self.read_at(self.registry.lease());
    }

    fn read_at(&self, lease: Lease) {
        self.data[lease.version().0 as usize].with(|_| ());
        self.registry.release(&lease);
    }

    fn commit(&self, version: u64) {
        self.data[version as usize].with_mut(|_| ());
        self.registry.publish(Version(version));
    }

    fn collect(&self) {
        let in_use = self.registry.in_use();
        for (version, data) in (0..).map(Version).zip(&self.data) {
            if version < in_use.oldest() || !in_use.any_in(version, version.next()) {
                data.with_mut(|_| ());
            }
        }
    }
}

#[test]
fn the_collector_frees_no_version_that_a_new_snapshot_reads() {
    check(4, || {
        let versions = Versions::new();
        let reader = versions.on_a_thread(Versions::read);
        for version in [1, 2] {
            versions.commit(version);
            versions.collect();
        }
        reader.join().unwrap();
    });
}

#[test]
fn nor_when_a_third_thread_commits() {
    check(3, || {
        let versions = Versions::new();
        let threads = [Versions::read, Versions::collect].map(|work| versions.on_a_thread(work));
        versions.commit(1);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn nor_when_two_snapshots_want_one_slot() {
    check(2, || {
        let versions = Versions::new();
        let readers = [Versions::read; 2].map(|work| versions.on_a_thread(work));
        versions.commit(1);
        versions.collect();
        readers.into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn nor_when_a_log_holds_commits_back() {
    check(2, || {
        let versions = Versions::new();
        versions.registry.hold_back();
        versions.commit(1);
        let reader = versions.on_a_thread(|shared| shared.read_at(shared.registry.lease_visible()));
        let log = versions.on_a_thread(|shared| shared.registry.reveal(Version(1)));
        versions.commit(2);
        versions.collect();
        [reader, log].into_iter().for_each(|thread| thread.join().unwrap());
    });
}
