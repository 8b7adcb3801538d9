//! Ranges: order, own writes, phantoms and splits.

use std::collections::BTreeMap;

use fastrand::Rng;
use tinedb_stm::{Error, Range, Store, Txn};

use crate::rig::{contents, for_seeds, scan, set, store_with, strong};

#[test]
fn the_index_agrees_with_a_plain_map_as_keys_come_and_go() {
    for_seeds(4, |seed| {
        let (rng, store, mut map) =
            (&mut Rng::with_seed(seed), Store::with_workers(1), BTreeMap::new());
        let key =
            |rng: &mut Rng| format!("{:04}{}", rng.u32(..3000), "x".repeat(rng.usize(..2) * 30));
        for round in 0..120 {
            let deletes = if round % 60 < 30 { 1 } else { 9 };
            let count = [1, 10, 1500][rng.usize(..3)];
            let writes: Vec<_> = (0..count)
                .map(|_| (key(rng), (rng.u8(..10) >= deletes).then_some(round)))
                .collect();
            let (low, high, reverse) = (key(rng), key(rng), rng.bool());
            let range = Range::all().start(&low).end(&high).reverse(reverse);
            let body = |txn: &mut Txn<i64>| {
                writes.iter().try_for_each(|(key, value)| match value {
                    Some(value) => txn.put(key, *value),
                    None => txn.delete(key),
                })?;
                scan(txn, range.clone())
            };
            let seen = store.transact(body).unwrap();
            for (key, value) in writes {
                match value {
                    Some(value) => map.insert(key, value),
                    None => map.remove(&key),
                };
            }
            let mut expected: Vec<_> =
                map.clone().into_iter().filter(|(key, _)| (&low..&high).contains(&key)).collect();
            if reverse {
                expected.reverse();
            }
            assert_eq!(seen, expected);
            if rng.bool() {
                store.collect();
            }
            assert_eq!(store.get(&low), map.get(&low).copied());
            assert_eq!(store.metrics().keys, map.len() as u64);
        }
        assert_eq!(contents(&store), map);
    });
}

#[test]
fn a_prefix_may_end_in_the_highest_byte() {
    let store = Store::with_workers(1);
    let keys: [&[u8]; 5] = [b"a", b"a\xff", b"a\xff\xff", b"b", b"\xff\xff"];
    store.transact(|txn| keys.iter().try_for_each(|key| txn.put(key, 0))).unwrap();
    let count = |prefix: &[u8]| {
        let mut txn = store.begin(&strong());
        let mut cursor = txn.scan(Range::prefix(prefix));
        std::iter::from_fn(|| cursor.next(&mut txn).unwrap()).count()
    };
    assert_eq!([count(b"a"), count(b"a\xff"), count(b"\xff"), count(b"")], [3, 2, 1, 5]);
}

#[test]
fn a_scan_sees_writes_made_ahead_of_it_also_by_futures() {
    let store = store_with(2, &[("a", 1), ("c", 3), ("e", 5)]);
    let body = |txn: &mut Txn<i64>| {
        let (mut cursor, mut seen) = (txn.scan(Range::all()), Vec::new());
        while let Some((key, value)) = cursor.next(txn)? {
            seen.push(value);
            if *key == *b"a" {
                txn.put("b", 2)?;
                txn.delete("c")?;
                txn.fork(|txn| txn.put("d", 4))?;
            }
        }
        Ok(seen)
    };
    assert_eq!(store.transact(body).unwrap(), [1, 2, 4, 5]);
}

/// Whether a transaction that scans two entries of `b d f h` still commits after `rival`.
fn survives(reverse: bool, rival: fn(&mut Txn<i64>) -> tinedb_stm::Result<()>) -> bool {
    let store = store_with(1, &[("b", 0), ("d", 0), ("f", 0), ("h", 0)]);
    let mut txn = store.begin(&strong());
    let mut cursor = txn.scan(Range::all().end("x").reverse(reverse));
    for _ in 0..2 {
        cursor.next(&mut txn).unwrap();
    }
    txn.put("z", 1).unwrap();
    store.transact(rival).unwrap();
    store.collect();
    !matches!(txn.commit(), Err(Error::Conflict))
}

#[test]
fn only_the_part_of_a_range_that_was_passed_can_conflict() {
    assert!(!survives(false, |txn| txn.put("a", 1)));
    assert!(!survives(false, |txn| txn.put("c", 1)));
    assert!(!survives(false, |txn| txn.delete("d")));
    assert!(survives(false, |txn| txn.put("d0", 1)));
    assert!(!survives(true, |txn| txn.put("i", 1)));
    assert!(!survives(true, |txn| txn.put("f", 1)));
    assert!(survives(true, |txn| txn.put("e", 1)));
    assert!(survives(true, |txn| txn.put("x", 1)));
}

#[test]
fn a_split_covers_its_range_in_even_parts() {
    let store = store_with(1, &[("a", 0), ("z", 0)]);
    let key = |n: u32| format!("n:{:08}", n * n);
    store.transact(|txn| (0..6000).try_for_each(|n| txn.put(key(n), 0))).unwrap();
    let body = |txn: &mut Txn<i64>| {
        (0..2000).try_for_each(|n| txn.delete(key(n)))?;
        (6000..8000).try_for_each(|n| txn.put(key(n), 0))?;
        let range = Range::prefix("n:");
        for count in [1, 7, 16] {
            let parts = txn.split(&range, count)?;
            let entries =
                parts.into_iter().map(|part| scan(txn, part).unwrap()).collect::<Vec<_>>();
            assert_eq!(entries.len(), count);
            assert!(entries.iter().all(|part| part.len().abs_diff(6000 / count) <= 600 / count));
            assert_eq!(entries.concat(), scan(txn, range.clone())?);
        }
        assert_eq!(txn.split(&range, usize::MAX)?.len(), 6000);
        assert_eq!(txn.split(&Range::prefix("none"), 4)?, [Range::prefix("none")]);
        Ok(())
    };
    store.transact(body).unwrap();
}

#[test]
fn prepared_work_is_not_adopted_after_a_phantom() {
    let store = store_with(1, &[("a1", 1), ("b", 1)]);
    let prepared = store
        .prepare(&strong(), |txn| scan(txn, Range::prefix("a")).map(|found| found.len()))
        .unwrap();
    set(&store, &[("b", 2)]);
    assert_eq!(store.transact(|txn| txn.adopt(&prepared)).unwrap(), Some(1));
    set(&store, &[("a2", 2)]);
    assert_eq!(store.transact(|txn| txn.adopt(&prepared)).unwrap(), None);
}

#[test]
fn values_are_offered_only_to_a_reader_and_a_declined_one_comes_next() {
    let store = Store::with_workers(1);
    store.transact(|txn| (0..2000).try_for_each(|n| txn.put(format!("{n:04}"), n))).unwrap();
    store.prefetch(["0001", "absent", ""]);
    for (read_only, reverse, taken_count) in
        [(true, false, 1500), (true, true, 499), (false, false, 0)]
    {
        let mut txn = store.begin(&strong().read_only(read_only));
        let (mut cursor, mut seen) = (txn.scan(Range::all().reverse(reverse)), Vec::new());
        for _ in 0..20 {
            let take = |&value: &i64| (value != 1500).then(|| seen.push(value)).is_some();
            cursor.take_values(&mut txn, take).unwrap();
        }
        assert_eq!(seen.len(), taken_count);
        while let Some((_, value)) = cursor.next(&mut txn).unwrap() {
            seen.push(value);
            cursor.take_values(&mut txn, |_| panic!("the cursor has made a step")).unwrap();
        }
        if reverse {
            seen.reverse();
        }
        assert!(seen.into_iter().eq(0..2000));
    }
}

#[test]
fn keys_of_every_length_differ_by_any_one_byte() {
    let mut keys = Vec::new();
    for length in 0..40 {
        let plain: Vec<u8> = (1..=length).collect();
        for place in 0..plain.len() {
            keys.push([&plain[..place], &[0], &plain[place + 1..]].concat());
        }
        keys.push(plain);
    }
    let store = Store::with_workers(1);
    store.transact(|txn| keys.iter().try_for_each(|key| txn.put(key, key.clone()))).unwrap();
    assert!(keys.iter().all(|key| store.get(key).as_ref() == Some(key)));
    assert!(keys.iter().all(|key| *tinedb_stm::Key::new(key) == **key));
    assert_eq!(store.metrics().keys, keys.len() as u64);
}
