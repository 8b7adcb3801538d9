//! The feed: each durable commit to its range, once and in order.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use tinedb_stm::{Change, Delivery, Feed, Range, Store};

use crate::rig::{PATIENCE, store_with};

type Seen = (String, Option<i64>, bool);

fn seen(key: &str, value: Option<i64>, was_present: bool) -> Seen {
    (key.into(), value, was_present)
}

fn take(feed: &Feed<i64>) -> Vec<Vec<Seen>> {
    let mut commits = Vec::new();
    let copy = |it: &Change<i64>| seen(it.key.to_str().unwrap(), it.value, it.was_present);
    feed.deliver(|it| commits.push(it.changes.iter().map(copy).collect()));
    commits
}

fn put(store: &Store<i64>, key: &str, value: i64) {
    store.transact(|txn| txn.put(key, value)).unwrap();
}

#[test]
fn a_commit_gives_its_net_changes_within_the_range() {
    let store = store_with(1, &[("in:old", 1)]);
    let feed = store.attach_feed(&Range::prefix("in:"));
    put(&store, "out", 1);
    store
        .transact(|txn| {
            txn.delete("in:old")?;
            txn.put("out", 2)?;
            txn.put("in:late", 1)?;
            txn.put_at_commit("in:late", |_, _| 2)?;
            txn.delete("in:absent")
        })
        .unwrap();
    put(&store, "in:late", 3);
    let first = vec![
        seen("in:absent", None, false),
        seen("in:late", Some(2), false),
        seen("in:old", None, true),
    ];
    assert_eq!(take(&feed), [first, vec![seen("in:late", Some(3), true)]]);
    assert!(take(&feed).is_empty());
}

#[test]
fn a_commit_comes_once_the_log_has_it_and_never_if_it_is_undone() {
    let store = store_with(1, &[]);
    let feed = store.attach_feed(&Range::all());
    let mut journal = store.attach_journal(100);
    put(&store, "kept", 1);
    put(&store, "lost", 1);
    assert_eq!(feed.catch_up(|it| panic!("{} is not durable", it.version)), 2);

    journal.take(PATIENCE);
    journal.accept(101);
    journal.reject();
    journal.resume();
    put(&store, "lost", 2);
    let last = journal.take(PATIENCE).last().unwrap().version();
    journal.accept(last);
    assert_eq!(take(&feed), [[seen("kept", Some(1), false)], [seen("lost", Some(2), false)]]);
    assert_eq!(feed.catch_up(|it| panic!("{} came twice", it.version)), 2);
}

#[test]
fn racing_committers_that_each_deliver_leave_nothing_out_and_nothing_behind() {
    const THREADS: i64 = 6;
    const COMMITS: i64 = 2000;
    let store = store_with(1, &[]);
    let feed = store.attach_feed(&Range::all());
    let replica = Mutex::new((0, 0, BTreeMap::new()));
    let listener = |Delivery { version, changes, .. }: Delivery<'_, i64>| {
        let (last_version, commits, keys) = &mut *replica.try_lock().unwrap();
        assert!(std::mem::replace(last_version, version) < version);
        *commits += 1;
        for Change { key, value, was_present, .. } in changes {
            assert_eq!(keys.insert(key.clone(), *value).flatten().is_some(), *was_present);
        }
    };
    let commit = |number: i64| {
        let key = (number % 7).to_string();
        store
            .transact(|txn| if number % 3 == 0 { txn.delete(&key) } else { txn.put(&key, number) })
            .unwrap();
        feed.deliver(listener);
    };
    std::thread::scope(|scope| {
        (0..THREADS).for_each(|_| _ = scope.spawn(|| (0..COMMITS).for_each(commit)));
    });
    let (_, commits, keys) = replica.into_inner().unwrap();
    assert_eq!(commits, THREADS * COMMITS);
    keys.iter().for_each(|(key, value)| assert_eq!(store.get(key), *value));
}

#[test]
fn a_widened_feed_gives_whole_commits_that_can_be_searched() {
    let store = store_with(1, &[]);
    let feed = store.attach_feed(&Range::prefix("in:"));
    let widening = feed.widen();
    store.transact(|txn| (0..5000).try_for_each(|n| txn.put(format!("{n:04}"), n))).unwrap();
    drop(widening);
    put(&store, "out", 1);

    let mut commits = Vec::new();
    feed.deliver(|it| commits.push(it.whole.unwrap()));
    let [commit] = &commits[..] else { panic!("{} commits came", commits.len()) };
    let range = Range::all().start("1999").end("2002");
    let values: Vec<_> = commit.writes_in(&range).map(|(_, value)| *value.unwrap()).collect();
    assert_eq!((values, commit.write_count()), (vec![1999, 2000, 2001], 5000));
    assert_eq!((commit.write_of(b"0007"), commit.write_of(b"7")), (Some(Some(&7)), None));
}

#[test]
fn no_commit_is_missing_after_a_widening_among_committers() {
    let store = store_with(1, &[]);
    let feed = Arc::new(store.attach_feed(&Range::prefix("in:")));
    let versions = Arc::new(Mutex::new(Vec::new()));
    let (rung, heard) = (Arc::downgrade(&feed), Arc::clone(&versions));
    feed.set_alarm(move || {
        let note =
            |it: Delivery<'_, i64>| heard.lock().unwrap().extend(it.whole.map(|it| it.version()));
        rung.upgrade().unwrap().deliver(note);
    });
    let (is_over, mut periods) = (AtomicBool::new(false), Vec::new());
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    put(&store, "rival", 1);
                }
            });
        }
        for _ in 0..300 {
            let widening = feed.widen();
            put(&store, "own", 1);
            periods.push(widening.since() + 1..=store.version());
        }
        is_over.store(true, SeqCst);
    });
    let versions = versions.lock().unwrap();
    assert!(versions.is_sorted_by(|earlier, later| earlier < later));
    for version in periods.into_iter().flatten() {
        assert!(versions.binary_search(&version).is_ok(), "version {version} is missing");
    }
}
