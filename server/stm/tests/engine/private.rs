//! What a transaction has written is its own: reading it back adds nothing to validate.

use tinedb_stm::{Error, Range};

use crate::rig::{add, contents, read, scan, set, store_with, strong, weak};

#[test]
fn a_new_box_and_its_key_are_one_thing() {
    let store = store_with(2, &[("a", 100)]);
    store
        .transact(|txn| {
            let (a, b) = (txn.create("a", 1)?, txn.create("b", 2)?);
            txn.put_new(&a, 3)?;
            txn.delete("b")?;
            assert_eq!((read(txn, "a")?, txn.get_new(&b)?), (3, None));
            txn.put_new(&b, 4)?;
            assert_eq!(scan(txn, Range::all())?, [("a".into(), 3), ("b".into(), 4)]);
            Ok(())
        })
        .unwrap();
    assert_eq!(contents(&store), [("a".into(), 3), ("b".into(), 4)].into());
}

#[test]
fn a_new_box_that_a_fork_has_published_is_shared_like_any_other() {
    for options in [strong(), weak()] {
        let store = store_with(2, &[]);
        let done = store.transact_with(&options, |txn| {
            let new = txn.create("new", 1)?;
            let captured = new.clone();
            let future = txn.fork(move |txn| {
                // This takes the place that the box had in its creator's buffer.
                txn.put("other", 50)?;
                let seen = txn.get_new(&captured)?.unwrap();
                txn.put_new(&captured, seen + 10)
            })?;
            txn.join(&future)?;
            let failed = txn.nested(|txn| {
                txn.put_new(&new, 0)?;
                Err::<(), _>(Error::abort("undo"))
            })?;
            assert!(failed.is_err());
            txn.get_new(&new)
        });
        assert_eq!(done.unwrap().value, Some(11));
        assert_eq!(contents(&store), [("new".into(), 11), ("other".into(), 50)].into());
    }
}

#[test]
fn a_rival_write_to_what_was_only_read_back_is_no_conflict() {
    for options in [strong(), weak()] {
        let store = store_with(2, &[]);
        let mut txn = store.begin(&options);
        let new = txn.create("new", 1).unwrap();
        txn.put("own", 1).unwrap();
        let future = txn.fork(|txn| add(txn, "own", 1)).unwrap();
        txn.join(&future).unwrap();
        assert_eq!((txn.get_new(&new).unwrap(), read(&mut txn, "own").unwrap()), (Some(1), 2));
        set(&store, &[("new", 9), ("own", 9)]);
        txn.commit().unwrap();
        assert_eq!(contents(&store), [("new".into(), 1), ("own".into(), 2)].into());
    }
}
