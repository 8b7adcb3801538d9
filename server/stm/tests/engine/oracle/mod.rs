//! Every random program must give the answer and the writes of a sequential program that its ordering
//! allows, alone and against rivals.

mod parallel;
mod program;
mod sequential;

use fastrand::Rng;
use tinedb_stm::{Config, Error, Metrics, Ordering, Store};

use self::program::{Generator, Program, key};
use self::sequential::{Answer, Map, any_run};
use crate::rig::{contents, for_seeds, options};

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Alone,
    /// Another transaction commits while the first attempt is running.
    Rival,
    /// The top level is an open transaction.
    Open,
}

fn generate(rng: &mut Rng, ordering: Ordering) -> Program {
    // The oracle tries every placement of a weak future, and every answer of `join_any`.
    let futures_left =
        if ordering == Ordering::Weak { rng.usize(1..=7) } else { rng.usize(1..=30) };
    let keys = [2, 4, 8, 40][rng.usize(..4)];
    Generator { rng: rng.fork(), keys, futures_left, join_anys_left: 2 }.program()
}

fn reset(store: &Store<i64>, rng: &mut Rng) -> Map {
    let values: Vec<_> = (0..40).map(|_| rng.bool().then(|| rng.i64(0..2))).collect();
    let write = |txn: &mut tinedb_stm::Txn<i64>| {
        (0..).zip(&values).try_for_each(|(n, value)| match value {
            Some(value) => txn.put(key(n), *value),
            None => txn.delete(key(n)),
        })
    };
    store.transact(write).unwrap();
    contents(store)
}

fn answer(result: Result<i64, Error>) -> Answer {
    result.map_err(|error| parallel::code_of(error).unwrap())
}

fn check(store: &Store<i64>, ordering: Ordering, mode: Mode, seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    store.set_parallelism(1, [1, 2, 2, 3, 4, 4][rng.usize(..6)]);
    let (before, program) = (reset(store, rng), generate(rng, ordering));
    let rival =
        Generator { rng: rng.fork(), keys: program.keys, futures_left: 0, join_anys_left: 0 }
            .program();
    let run = |txn: &mut _, program: &Program| {
        parallel::run(txn, program.keys, &program.block, 0, Vec::new()).map(|returned| returned.0)
    };

    let mut rival_answer = None;
    let own_answer = answer(if mode == Mode::Open {
        let mut txn = store.begin(&options(ordering));
        run(&mut txn, &program).and_then(|digest| txn.commit().map(|_| digest))
    } else {
        let body = |txn: &mut _| {
            if mode == Mode::Rival {
                rival_answer.get_or_insert_with(|| answer(store.transact(|txn| run(txn, &rival))));
            }
            run(txn, &program)
        };
        store.transact_with(&options(ordering), body).map(|committed| committed.value)
    });

    let (after, weak) = (contents(store), ordering == Ordering::Weak);
    let own = |state: &Map, then: &dyn Fn(&Map) -> bool| {
        any_run(&program, weak, state, |answer, state| answer == own_answer && then(state))
    };
    let other = |state: &Map, then: &dyn Fn(&Map) -> bool| match rival_answer {
        Some(expected) => {
            any_run(&rival, false, state, |answer, state| answer == expected && then(state))
        }
        None => then(state),
    };
    let is_final = |state: &Map| *state == after;
    assert!(
        other(&before, &|state| own(state, &is_final))
            || own(&before, &|state| other(state, &is_final)),
        "no sequential run gives {own_answer:?} and {after:?}\nfrom {before:?}\nby {:#?}",
        program.block
    );
}

fn check_many(ordering: Ordering, mode: Mode, backdating: bool, seeds: u64) -> Metrics {
    let store = Store::with_config(Config::new().workers(4).backdating(backdating));
    for_seeds(seeds, |seed| check(&store, ordering, mode, seed));
    let metrics = store.metrics();
    assert!(metrics.reruns > 0, "no future was ever stale");
    metrics
}

#[test]
fn strong_futures_give_the_sequential_result() {
    check_many(Ordering::Strong, Mode::Alone, false, 1500);
}

#[test]
fn weak_futures_run_at_their_fork_or_first_join() {
    check_many(Ordering::Weak, Mode::Alone, false, 2500);
}

#[test]
fn open_transactions_do_the_same() {
    check_many(Ordering::Strong, Mode::Open, false, 600);
    check_many(Ordering::Weak, Mode::Open, false, 600);
}

#[test]
fn repairs_keep_rivals_serializable() {
    for ordering in [Ordering::Strong, Ordering::Weak] {
        assert!(check_many(ordering, Mode::Rival, false, 1000).repairs > 0);
    }
}

#[test]
fn backdating_keeps_rivals_serializable() {
    for ordering in [Ordering::Strong, Ordering::Weak] {
        assert!(check_many(ordering, Mode::Rival, true, 600).backdated > 0);
    }
}
