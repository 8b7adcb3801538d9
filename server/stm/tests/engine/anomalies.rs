//! The ten anomalies of the Hermitage suite, each a script of interleaved steps that must not show it.
//! Every script starts from `x = 10, y = 20`, and runs with backdating off and on.

use tinedb_stm::{Config, Error, OpenTxn, Range, Store};

use crate::rig::{contents, read, scan, set, strong};

struct Session(OpenTxn<i64>);

impl Session {
    #[track_caller]
    fn reads(&mut self, key: &str, expected: i64) {
        assert_eq!(read(&mut self.0, key).unwrap(), expected, "the value of {key}");
    }

    /// Scans everything, and expects these keys to have a value that passes `test`.
    #[track_caller]
    fn finds(&mut self, test: fn(i64) -> bool, expected: &[&str]) {
        let entries = scan(&mut self.0, Range::all()).unwrap();
        let found: Vec<_> =
            entries.iter().filter(|(_, value)| test(*value)).map(|(key, _)| key).collect();
        assert_eq!(found, expected);
    }

    fn writes(&mut self, key: &str, value: i64) {
        self.0.put(key, value).unwrap();
    }

    #[track_caller]
    fn commits(self) {
        self.0.commit().unwrap();
    }

    #[track_caller]
    fn conflicts(self) {
        assert!(matches!(self.0.commit(), Err(Error::Conflict)));
    }

    fn rolls_back(self) {}
}

#[track_caller]
fn script(steps: fn(&dyn Fn() -> Session), ends_as: &[(&str, i64)]) {
    for backdating in [false, true] {
        let store = Store::with_config(Config::new().workers(1).backdating(backdating));
        set(&store, &[("x", 10), ("y", 20)]);
        steps(&|| Session(store.begin(&strong())));
        assert_eq!(contents(&store), ends_as.iter().map(|&(k, v)| (k.to_owned(), v)).collect());
    }
}

#[test]
fn g0_write_cycle() {
    let steps = |begin: &dyn Fn() -> Session| {
        let (mut a, mut b) = (begin(), begin());
        a.writes("x", 11);
        b.writes("x", 12);
        b.writes("y", 22);
        a.writes("y", 21);
        a.commits();
        b.commits();
    };
    script(steps, &[("x", 12), ("y", 22)]);
}

#[test]
fn g1a_aborted_read() {
    let steps = |begin: &dyn Fn() -> Session| {
        let (mut a, mut b) = (begin(), begin());
        a.writes("x", 101);
        b.reads("x", 10);
        a.rolls_back();
        b.reads("x", 10);
        b.commits();
    };
    script(steps, &[("x", 10), ("y", 20)]);
}

#[test]
fn g1b_intermediate_read() {
    let steps = |begin: &dyn Fn() -> Session| {
        let (mut a, mut b) = (begin(), begin());
        a.writes("x", 101);
        b.reads("x", 10);
        a.writes("x", 11);
        a.commits();
        b.reads("x", 10);
        b.commits();
    };
    script(steps, &[("x", 11), ("y", 20)]);
}

#[test]
fn g1c_circular_information_flow() {
    let steps = |begin: &dyn Fn() -> Session| {
        let (mut a, mut b) = (begin(), begin());
        a.writes("x", 11);
        b.writes("y", 22);
        a.reads("y", 20);
        b.reads("x", 10);
        a.commits();
        b.conflicts();
    };
    script(steps, &[("x", 11), ("y", 20)]);
}

#[test]
fn otv_observed_transaction_vanishes() {
    let steps = |begin: &dyn Fn() -> Session| {
        let (mut a, mut b) = (begin(), begin());
        a.writes("x", 11);
        a.writes("y", 19);
        b.writes("x", 12);
        a.commits();
        let mut c = begin();
        c.reads("x", 11);
        b.writes("y", 18);
        b.commits();
        c.reads("y", 19);
        c.reads("x", 11);
        c.commits();
    };
    script(steps, &[("x", 12), ("y", 18)]);
}

#[test]
fn pmp_predicate_many_preceders() {
    let steps = |begin: &dyn Fn() -> Session| {
        let (mut a, mut b) = (begin(), begin());
        a.finds(|value| value == 30, &[]);
        b.writes("z", 30);
        b.commits();
        a.finds(|value| value % 3 == 0, &[]);
        a.commits();
    };
    script(steps, &[("x", 10), ("y", 20), ("z", 30)]);
}

#[test]
fn p4_lost_update() {
    let steps = |begin: &dyn Fn() -> Session| {
        let (mut a, mut b) = (begin(), begin());
        a.reads("x", 10);
        b.reads("x", 10);
        a.writes("x", 11);
        b.writes("x", 11);
        a.commits();
        b.conflicts();
    };
    script(steps, &[("x", 11), ("y", 20)]);
}

#[test]
fn g_single_read_skew() {
    let steps = |begin: &dyn Fn() -> Session| {
        let (mut a, mut b) = (begin(), begin());
        a.reads("x", 10);
        b.writes("x", 12);
        b.writes("y", 18);
        b.commits();
        a.reads("y", 20);
        a.commits();
    };
    script(steps, &[("x", 12), ("y", 18)]);
}

#[test]
fn g2_item_write_skew() {
    let steps = |begin: &dyn Fn() -> Session| {
        let (mut a, mut b) = (begin(), begin());
        for session in [&mut a, &mut b] {
            session.reads("x", 10);
            session.reads("y", 20);
        }
        a.writes("x", 11);
        b.writes("y", 21);
        a.commits();
        b.conflicts();
    };
    script(steps, &[("x", 11), ("y", 20)]);
}

#[test]
fn g2_write_skew_through_a_predicate() {
    let steps = |begin: &dyn Fn() -> Session| {
        let (mut a, mut b) = (begin(), begin());
        a.finds(|value| value % 3 == 0, &[]);
        b.finds(|value| value % 3 == 0, &[]);
        a.writes("v", 30);
        b.writes("w", 42);
        a.commits();
        b.conflicts();
    };
    script(steps, &[("v", 30), ("x", 10), ("y", 20)]);
}
