//! The index that finds whom a commit concerns.

use tinedb_stm::{Interests, Range, Store};

#[test]
fn a_commit_finds_the_same_interests_as_a_search_of_all() {
    let store = Store::<i64>::with_workers(1);
    let feed = store.attach_feed(&Range::prefix([0xFE]));
    let _widening = feed.widen();
    let mut random = fastrand::Rng::with_seed(16);
    let key = |random: &mut fastrand::Rng| random.u32(..400).to_string();
    let (mut interests, mut all) = (Interests::default(), Vec::<(u32, Range, bool)>::new());
    for id in 0..1500 {
        let (start, is_key) = (key(&mut random), random.bool());
        let range = match random.u8(..8) {
            _ if is_key => Range::all().start(&start).end(format!("{start}\0")),
            0 => Range::all().start(&start),
            1 => Range::all().start(&start).end(key(&mut random)),
            _ => Range::prefix(&start),
        };
        match is_key {
            true => interests.add_key(start.as_bytes(), id),
            false => interests.add_range(&range, id),
        }
        all.push((id, range, is_key));
        if random.u8(..5) < 2 {
            match all.remove(random.usize(..all.len())) {
                (id, range, true) => interests.remove_key(range.start_key(), id),
                (id, range, false) => interests.remove_range(&range, id),
            }
        }

        let count = [1, 1, 3, 200][random.usize(..4)];
        let written: Vec<_> = (0..count).map(|_| key(&mut random)).collect();
        store.transact(|txn| written.iter().try_for_each(|key| txn.delete(key))).unwrap();
        let mut found = Vec::new();
        feed.deliver(|it| {
            interests.matching(&it.whole.unwrap(), |id| found.push(id));
        });
        found.sort_unstable();
        let holds = |range: &Range, key: &[u8]| {
            range.start_key() <= key && range.end_key().is_none_or(|end| key < end)
        };
        let met = all.iter().filter(|it| written.iter().any(|key| holds(&it.1, key.as_bytes())));
        assert_eq!(found, met.map(|it| it.0).collect::<Vec<_>>());
    }
}
