//! The settings that a number of workers allows.

use std::fmt;

/// Up to here every count is a candidate; beyond it, candidates lie a sixty-fourth apart.
const DENSE_COUNTS: usize = 64;

/// A degree of parallelism, written (t, c).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Setting {
    /// t: how many long transactions run at once.
    pub top_level: usize,
    /// c: how many workers each of them may use.
    pub futures_per_txn: usize,
}

impl Setting {
    /// One transaction at a time, on one worker.
    pub const SEQUENTIAL: Self = Self::new(1, 1);

    /// The setting (t, c).
    pub const fn new(top_level: usize, futures_per_txn: usize) -> Self {
        Self { top_level, futures_per_txn }
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&format!("({}, {})", self.top_level, self.futures_per_txn))
    }
}

/// Every setting with t × c ≤ workers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    workers: usize,
}

impl Space {
    /// The settings of this many workers. Zero counts as one.
    pub fn new(workers: usize) -> Self {
        Self { workers: workers.max(1) }
    }

    /// The bound on t × c.
    pub fn workers(self) -> usize {
        self.workers
    }

    /// Whether t and c are at least 1 and their product is at most the workers.
    pub fn contains(self, setting: Setting) -> bool {
        let product = setting.top_level.checked_mul(setting.futures_per_txn);
        product.is_some_and(|product| (1..=self.workers).contains(&product))
    }

    /// All of them, ordered by t and then by c.
    pub fn settings(self) -> impl Iterator<Item = Setting> {
        (1..=self.workers)
            .flat_map(move |t| (1..=self.workers / t).map(move |c| Setting::new(t, c)))
    }

    /// The settings one step away in t or in c. Where a step up would need more workers than there
    /// are, the other count gives way, so that a climb can follow the edge t × c = workers.
    pub fn neighbours(self, setting: Setting) -> Vec<Setting> {
        let Setting { top_level: t, futures_per_txn: c } = setting;
        self.distinct([
            Setting::new(t + 1, c.min(self.workers / (t + 1))),
            Setting::new(t.min(self.workers / (c + 1)), c + 1),
            Setting::new(t.saturating_sub(1), c),
            Setting::new(t, c.saturating_sub(1)),
        ])
    }

    /// The three corners, each with two settings beside it: nine, or fewer where they coincide.
    /// (1, 1) is first because the other measurements take their time-out from it, and the narrow
    /// settings are kept apart so that a backlog clears between them.
    pub(crate) fn boundary(self) -> Vec<Setting> {
        let n = self.workers;
        let pairs = [
            (1, 1),
            (1, n),
            (1, n - 1),
            (1, 2),
            (2, n / 2),
            (2, 1),
            (n / 2, 2),
            (n, 1),
            (n - 1, 1),
        ];
        self.distinct(pairs.map(|(t, c)| Setting::new(t, c)))
    }

    /// The settings that a model ranks: all of a small space, and of a large one a grid that is
    /// even in log coordinates, plus the edge t × c = workers.
    pub(crate) fn candidates(self) -> Vec<Setting> {
        let mut candidates = Vec::new();
        for t in counts_up_to(self.workers) {
            for c in counts_up_to(self.workers / t) {
                candidates.push(Setting::new(t, c));
            }
            candidates.push(Setting::new(self.workers / t, t));
        }
        candidates.sort_unstable();
        candidates.dedup();
        candidates
    }

    /// The workers divided evenly among this many transactions.
    pub(crate) fn shared_by(self, transactions: usize) -> Setting {
        let t = transactions.clamp(1, self.workers);
        Setting::new(t, self.workers / t)
    }

    fn distinct(self, settings: impl IntoIterator<Item = Setting>) -> Vec<Setting> {
        let mut kept = Vec::new();
        for setting in settings {
            if self.contains(setting) && !kept.contains(&setting) {
                kept.push(setting);
            }
        }
        kept
    }
}

fn counts_up_to(last: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(1), move |&count| {
        (count < last).then(|| (count + 1 + count / DENSE_COUNTS).min(last))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forty_eight_workers_have_198_settings_and_nine_on_the_boundary() {
        let space = Space::new(48);
        assert_eq!(space.settings().count(), 198);
        assert_eq!(space.candidates(), space.settings().collect::<Vec<_>>());
        assert_eq!(space.boundary().len(), 9);
    }

    #[test]
    fn nothing_leaves_the_space() {
        for workers in (0..70).chain([255, 256, 4096]) {
            let space = Space::new(workers);
            assert_eq!(space.boundary()[0], Setting::SEQUENTIAL);
            for setting in space.candidates().into_iter().chain(space.boundary()) {
                assert!(space.contains(setting), "{setting} of {workers}");
                assert!(!space.neighbours(setting).contains(&setting));
            }
            assert!((0..workers + 3).all(|count| space.contains(space.shared_by(count))));
        }
        assert!(!Space::new(8).contains(Setting::new(usize::MAX, usize::MAX)));
        assert!(!Space::new(8).contains(Setting::new(0, 3)));
    }

    #[test]
    fn neighbours_follow_the_edge() {
        let neighbours = Space::new(48).neighbours(Setting::new(24, 2));
        assert!(neighbours.contains(&Setting::new(16, 3)));
        assert!(neighbours.contains(&Setting::new(25, 1)));
    }
}
