//! Random scripts that mix everything, for the races that nobody thought of.

use fastrand::Rng;

use crate::explore::{assert_reached, assert_took, explore_each};
use crate::memory::Path::*;
use crate::script::{Mode, Read, Script, Step, txn};

#[test]
fn random_scripts_are_strictly_serializable() {
    let tally = explore_each(800, false, script);
    assert_reached(&[tally.conflicts, tally.waits]);
    assert_took(tally, &[KeyFromBacklog, ChunkFromBacklog, SpanAgainstTrail, Revival]);
}

#[test]
fn random_scripts_are_strictly_serializable_with_backdating() {
    let tally = explore_each(1500, true, script);
    assert_reached(&[tally.conflicts, tally.waits, tally.backdated]);
    assert_took(tally, &[KeyFromBacklog, ChunkFromBacklog, Revival]);
}

fn script(random: &mut Rng) -> Script {
    let last_key = random.choice(['b', 'c', 'e', 'h']).unwrap();
    let modes: &[Mode] = match random.bool() {
        true => &[Mode::Optimistic],
        false => {
            &[Mode::Optimistic, Mode::Optimistic, Mode::Ticketed, Mode::Reserved, Mode::Claiming]
        }
    };
    let mut script =
        txn().run(txn().then(('a'..=last_key).filter(|_| random.bool()).map(Step::Put)));
    if random.bool() {
        script = script.collect();
    }
    for _ in 0..random.u8(2..=4) {
        let mut thread = txn();
        for _ in 0..random.u8(1..=3) {
            thread = match random.u8(..8) {
                0 | 1 => thread.collect(),
                2 => thread.peek(&random.char('a'..=last_key).to_string()),
                _ => {
                    let mode = *random.choice(modes).unwrap();
                    thread.run(transaction(random, last_key, mode))
                }
            };
        }
        script = script.spawn(thread);
    }
    script
}

fn transaction(random: &mut Rng, last_key: char, mode: Mode) -> Script {
    let mut script = txn().mode(mode).following(random.bool()).then(steps(random, last_key));
    // It would wait for ever on a transaction that its own claim holds up.
    if matches!(mode, Mode::Optimistic | Mode::Ticketed) && random.u8(..3) == 0 {
        script = script.run(txn().then(steps(random, last_key)));
    }
    script.then(steps(random, last_key))
}

fn steps(random: &mut Rng, last_key: char) -> Vec<Step> {
    let count = random.u8(1..=2);
    let mut step = || {
        let key = random.char('a'..=last_key);
        match random.u8(..8) {
            0..=2 => Step::Read(Read::Key(key)),
            3 => Step::Read(Read::Span {
                keys: key..=random.char(key..=last_key),
                reverse: random.bool(),
            }),
            4..=6 => Step::Put(key),
            _ => Step::Delete(key),
        }
    };
    let mut steps: Vec<_> = (0..count).map(|_| step()).collect();
    // Enough writes for a large commit.
    if random.u8(..8) == 0 {
        let write = |key| if random.u8(..3) == 0 { Step::Delete(key) } else { Step::Put(key) };
        steps.extend(('a'..=last_key).map(write));
    }
    steps
}
