//! Random transactions that read, scan and append to lists.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;
use tinedb_client::{Options, Ordering};

pub const KEYS_PER_GROUP: u64 = 6;
/// Work moves on to new keys this often, so that lists stay short and scans keep meeting new keys.
const PLANS_PER_GROUP: u64 = 16;
const BUSY_GROUPS: u64 = 2;

#[derive(Clone, Debug)]
pub enum Action {
    Read { key: String },
    Await { key: String },
    Scan { prefix: String, reverse: bool },
    Append { key: String, item: u64, pause_ms: u64 },
    Sweep { prefix: String, key: String, item: u64 },
}

#[derive(Clone, Debug)]
pub enum Part {
    Do(Action),
    Fork(Vec<Action>),
    /// Joins the future that the part with this index forked.
    Join(usize),
}

#[derive(Clone, Copy, Debug)]
pub enum Route {
    /// A request for one key or one page, outside any transaction.
    Bare,
    OneRequest,
    /// A request for each part, between `begin` and `commit`.
    Open,
}

#[derive(Debug)]
pub struct Plan {
    pub route: Route,
    pub options: Options,
    pub parts: Vec<Part>,
}

/// Shared by the clients, so that they work on the same keys and append no item twice.
#[derive(Default)]
pub struct Planner {
    plans: AtomicU64,
    items: AtomicU64,
}

impl Planner {
    pub fn plan(&self, random: &mut Rng) -> Plan {
        let group = self.plans.fetch_add(1, Relaxed) / PLANS_PER_GROUP + random.u64(..BUSY_GROUPS);
        // Scans leave their marks by first byte, and would stop all backdating if that never changed.
        let prefix = format!("{}{group}:", char::from(b'a' + (group % 26) as u8));
        let read_only = random.u8(..4) == 0;
        let ordering = if random.bool() { Ordering::Strong } else { Ordering::Weak };
        let options = Options::new().ordering(ordering).read_only(read_only && random.bool());
        let action = |random: &mut Rng| self.action(random, &prefix, read_only);
        if read_only && random.u8(..3) == 0 {
            return Plan { route: Route::Bare, options, parts: vec![Part::Do(action(random))] };
        }
        let route = if random.bool() { Route::OneRequest } else { Route::Open };
        if !read_only && random.u8(..24) == 0 {
            let key = format!("{prefix}{}", random.u64(..KEYS_PER_GROUP));
            let sweep = Action::Sweep { prefix, key, item: self.items.fetch_add(1, Relaxed) };
            return Plan { route: Route::OneRequest, options, parts: vec![Part::Do(sweep)] };
        }
        if !read_only && random.bool() {
            return Plan { route, options, parts: self.easily_backdated(random, &prefix) };
        }

        let action = |random: &mut Rng| match (action(random), route) {
            (Action::Read { key }, Route::OneRequest) if random.bool() => Action::Await { key },
            (action, _) => action,
        };
        let (mut parts, mut unjoined) = (Vec::new(), Vec::new());
        let forks_in_four = random.u8(..4);
        for _ in 0..random.u8(2..=4) {
            if random.u8(..4) < forks_in_four {
                unjoined.push(parts.len());
                parts.push(Part::Fork((0..random.u8(1..=2)).map(|_| action(random)).collect()));
            } else {
                parts.push(Part::Do(action(random)));
            }
            random.shuffle(&mut unjoined);
            parts.extend(unjoined.pop_if(|_| random.u8(..4) == 0).map(Part::Join));
        }
        parts.extend(unjoined.into_iter().map(Part::Join));
        Plan { route, options, parts }
    }

    /// Reads a few lists and is slow to append to one, so that only its reads are likely to go stale.
    fn easily_backdated(&self, random: &mut Rng, prefix: &str) -> Vec<Part> {
        let key = format!("{prefix}{}", random.u64(..KEYS_PER_GROUP));
        let append = Action::Append { key, item: self.items.fetch_add(1, Relaxed), pause_ms: 1 };
        let reads = (0..3).map(|_| self.action(random, prefix, true));
        reads.chain([append]).map(Part::Do).collect()
    }

    fn action(&self, random: &mut Rng, prefix: &str, read_only: bool) -> Action {
        let key = format!("{prefix}{}", random.u64(..KEYS_PER_GROUP));
        match random.u8(..if read_only { 4 } else { 7 }) {
            0 => Action::Scan { prefix: prefix.into(), reverse: random.bool() },
            1..4 => Action::Read { key },
            _ => {
                let pause_ms = u64::from(random.u8(..4) == 0);
                Action::Append { key, item: self.items.fetch_add(1, Relaxed), pause_ms }
            }
        }
    }
}

/// The keys that a scan of `prefix` reads, present or not.
pub fn keys_under(prefix: &str) -> impl Iterator<Item = String> {
    (0..KEYS_PER_GROUP).map(move |number| format!("{prefix}{number}"))
}
