//! Runs one random program, and looks for a sequential run that explains it.

use fastrand::Rng;
use tinedb_stm::{Config, Control, Error, Metrics, Options, Ordering, ReadSet, Store};

use super::parallel;
use super::program::{Generator, Program, key};
use super::sequential::{Answer, Map, any_run, is_waiting, waiting};
use crate::rig::{Courier, contents, for_seeds, is_ready, options};

const MOST_RIVALS: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Alone,
    /// Another transaction commits while the first attempt is running.
    Rival,
    /// So does one during each of the first few runs of the top level, unless it would have to wait.
    Rivals,
    /// The top level is an open transaction.
    Open,
    /// The program may wait for a change, and half the time has a rival.
    Waiting,
}

/// How often a change woke a waiter, and how often it rightly did not.
#[derive(Default)]
struct Wakings {
    woken: u64,
    spared: u64,
}

fn generate(rng: &mut Rng, ordering: Ordering, may_wait: bool) -> Program {
    // The oracle tries every placement of a weak future, and every answer of `join_any`.
    let futures_left =
        if ordering == Ordering::Weak { rng.usize(1..=7) } else { rng.usize(1..=30) };
    let keys = [2, 4, 8, 40][rng.usize(..4)];
    Generator { rng: rng.fork(), keys, futures_left, join_anys_left: 2, may_wait }.program()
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
    result.map_err(|error| match error {
        Error::Waiting { until_ms } => waiting(until_ms.unwrap() as i64),
        error => parallel::code_of(error).unwrap(),
    })
}

/// Returns the program, its answer and its reads, if it waits.
fn check(
    store: &Store<i64>,
    ordering: Ordering,
    mode: Mode,
    seed: u64,
) -> Option<(Program, Answer, ReadSet<i64>)> {
    let rng = &mut Rng::with_seed(seed);
    store.set_parallelism(1, [1, 2, 2, 3, 4, 4][rng.usize(..6)]);
    let (before, program) = (reset(store, rng), generate(rng, ordering, mode == Mode::Waiting));
    let control = Control::new();
    let rival_count =
        [(Mode::Rival, 1), (Mode::Rivals, MOST_RIVALS), (Mode::Waiting, seed as usize % 2)]
            .into_iter()
            .find(|it| it.0 == mode);
    let rivals: Vec<_> = (0..rival_count.map_or(0, |(_, count)| count))
        .map(|_| Generator {
            rng: rng.fork(),
            keys: program.keys,
            futures_left: 0,
            join_anys_left: 0,
            may_wait: false,
        })
        .map(Generator::program)
        .collect();
    let run = |txn: &mut _, program: &Program| {
        parallel::run(txn, program.keys, &program.block, 0, Vec::new()).map(|returned| returned.0)
    };

    let (mut waiting_rivals, mut rival_answers) = (rivals.iter(), Vec::new());
    let own_answer = answer(if mode == Mode::Open {
        let mut txn = store.begin(&options(ordering));
        run(&mut txn, &program).and_then(|digest| txn.commit().map(|_| digest))
    } else {
        let body = |txn: &mut _| {
            if let Some(rival) = waiting_rivals.next() {
                match store.transact_with(&Options::new().no_wait(true), |txn| run(txn, rival)) {
                    Err(Error::WouldWait) => {}
                    result => rival_answers.push((rival, answer(result.map(|done| done.value)))),
                }
            }
            run(txn, &program)
        };
        store.transact_with(&options(ordering).control(control.clone()), body).map(|committed| {
            assert!(committed.stats.attempts <= 3, "{:?}", committed.stats);
            committed.value
        })
    });

    let (after, weak) = (contents(store), ordering == Ordering::Weak);
    // The rivals ran one after another, and the program may come anywhere among them.
    let explains = |place: usize| {
        let mut order: Vec<_> =
            rival_answers.iter().map(|&(it, answer)| (it, false, answer)).collect();
        order.insert(place, (&program, weak, own_answer));
        leads_to(&before, &order, &after)
    };
    assert!(
        (0..=rival_answers.len()).rev().any(explains),
        "no sequential run gives {own_answer:?} and {after:?}\nfrom {before:?}\nby {:#?}",
        program.block
    );
    own_answer.is_err_and(is_waiting).then(|| (program, own_answer, control.take_reads().unwrap()))
}

/// Changes keys until the waiter wakes. While it sleeps, its program must still wait in the same way.
fn check_waking(
    (store, courier): (&Store<i64>, &Courier),
    (program, answer, reads): (Program, Answer, ReadSet<i64>),
    weak: bool,
    seed: u64,
    wakings: &mut Wakings,
) {
    let (rng, mut waiter) = (&mut Rng::with_seed(seed), store.waiters().register(reads, None));
    for _ in 0..8 {
        if is_ready(&mut waiter) {
            wakings.woken += 1;
            return;
        }
        let now = contents(store);
        assert!(
            any_run(&program, weak, &now, |other, _| other == answer),
            "it sleeps through {now:?}\nwith {:#?}",
            program.block
        );
        wakings.spared += 1;
        let (changed, value) = (key(rng.u8(..program.keys)), rng.bool().then(|| rng.i64(0..4)));
        let change = |txn: &mut tinedb_stm::Txn<i64>| match value {
            Some(value) => txn.put(&changed, value),
            None => txn.delete(&changed),
        };
        store.transact(change).unwrap();
        courier.deliver();
    }
}

/// Whether the programs, each weak or not, can give their answers in this order and end in `after`.
fn leads_to(state: &Map, order: &[(&Program, bool, Answer)], after: &Map) -> bool {
    let [(program, weak, expected), rest @ ..] = order else { return state == after };
    any_run(program, *weak, state, |answer, state| {
        answer == *expected && leads_to(state, rest, after)
    })
}

pub fn check_many(ordering: Ordering, mode: Mode, backdating: bool, seeds: u64) -> Metrics {
    let store = Store::with_config(Config::new().workers(4).backdating(backdating));
    let courier = (mode == Mode::Waiting).then(|| Courier::new(&store));
    let (mut wakings, weak) = (Wakings::default(), ordering == Ordering::Weak);
    for_seeds(seeds, |seed| {
        if let Some((waiter, courier)) = check(&store, ordering, mode, seed).zip(courier.as_ref()) {
            check_waking((&store, courier), waiter, weak, seed, &mut wakings);
        }
    });
    assert!(courier.is_none() || wakings.woken.min(wakings.spared) > 0, "nothing ever waited");
    let metrics = store.metrics();
    assert!(metrics.reruns > 0, "no future was ever stale");
    metrics
}
