//! Expiry is a delete at the deadline, in the one order of all commits.

use std::sync::Barrier;
use std::time::Duration;

use serde_json::{Value, json};
use tinedb::Clock;

use super::{START, expire_in, expiry, put_for, reach, state, timed};
use crate::fixture::{Db, add, call, eval, eventually, fork, get, join, put, race};
use crate::waiting::Holder;

const MODULE: &str = "local m = {}
    function m.read() return kv.get('k') or 'absent' end
    function m.lease() kv.put('k', 5, { ttl_ms = 10 }) end
    function m.forked() return txn.fork(m.read):join() end
    function m.sum(range)
        local sum = 0
        for _, value in kv.scan(range) do sum += value end
        return sum
    end
    function m.sum_in_parts()
        local sum = 0
        for _, part in txn.map_range(m.sum, { prefix = 'k' }) do sum += part end
        return sum
    end
    return m";

/// Gives `k` the value 5 and lets it expire, behind so many other keys that the sweeper is late.
/// `meanwhile` runs before the deadline.
fn lapse<T>(db: &Db, clock: &Clock, meanwhile: impl FnOnce() -> T) -> T {
    let crowd = eval("for n = 1, 2000 do kv.put(`crowd:{n}`, 1, { ttl_ms = 9 }) end");
    db.txn(json!([crowd, put_for("k", 5, 10)])).ok();
    let result = meanwhile();
    reach(clock, clock.now_ms() + 10);
    result
}

#[test]
fn a_key_is_there_until_its_deadline_and_then_swept_unasked() {
    let (db, clock) = timed();
    db.txn(json!([put_for("a", 1, 10), put_for("b", 2, 11), put("c", 3)])).ok();
    reach(&clock, START + 9);
    assert_eq!(db.contents(), json!({"a": 1, "b": 2, "c": 3}));
    reach(&clock, START + 10);
    db.await_metric("keys", 2);
    assert_eq!(db.contents(), json!({"b": 2, "c": 3}));
    reach(&clock, START + 11);
    db.await_metric("expired_keys_total", 2);
    db.await_metric("expiring_keys", 0);
}

#[test]
fn no_operation_sees_a_key_after_its_deadline() {
    let (db, clock) = timed();
    db.load("m", MODULE);
    // A long loop takes its values in batches, and `k` is in the middle of one.
    db.txn(json!([eval("for n = 100, 199 do kv.put(`j{n}`, 0) kv.put(`k{n}`, 0) end")])).ok();
    let keep = json!({"op": "put", "key": "k", "value": 1, "keep_expiry": true});
    for (ops, expected) in [
        (json!([get("k")]), json!([null])),
        (json!([expiry("k")]), json!([null])),
        (json!([expire_in("k", 5), get("k")]), json!([false, null])),
        (json!([{"op": "check", "key": "k", "exists": false}]), json!([null])),
        (json!([add("k", 1), expiry("k")]), json!([1, null])),
        (json!([keep, get("k"), expiry("k")]), json!([null, 1, null])),
        (json!([{"op": "patch", "key": "k", "patch": {}}, expiry("k")]), json!([null, null])),
        (json!([{"op": "scan", "start": "k", "end": "k0"}]), json!([[]])),
        (json!([{"op": "count", "start": "j"}]), json!([200])),
        (json!([{"op": "delete_range", "start": "k", "end": "k0"}]), json!([0])),
        (json!([{"op": "try", "ops": [get("k")]}]), json!([{"ok": [null]}])),
        (json!([fork("f", json!([get("k")])), join("f")]), json!([null, [null]])),
        (json!([eval("return { pcall(kv.get, 'k') }")]), json!([[true]])),
        (json!([call("m.sum", json!([{"start": "j"}]))]), json!([0])),
        (json!([call("m.forked", json!([]))]), json!(["absent"])),
        (json!([call("m.sum_in_parts", json!([]))]), json!([0])),
    ] {
        lapse(&db, &clock, || ());
        assert_eq!(db.txn(ops.clone()).results(), expected, "{ops}");
    }
}

#[tokio::test]
async fn no_route_sees_a_key_after_its_deadline() {
    let (db, clock) = timed();
    let client = db.client().await;
    let etag = || db.request("GET /v1/kv/k", "").header("etag").unwrap().to_owned();
    for (line, header, status) in [
        ("GET /v1/kv/k", "Accept: */*", 404),
        ("GET /v1/kv/k", "If-None-Match: ETAG", 404),
        ("PUT /v1/kv/k", "If-Match: ETAG", 412),
        ("PATCH /v1/kv/k", "If-Match: *", 412),
        ("PUT /v1/kv/k", "If-None-Match: *", 204),
    ] {
        let header = header.replace("ETAG", &lapse(&db, &clock, etag));
        let reply = db.connect().send(line, &[&header], "1").receive();
        assert_eq!(reply.status, status, "{line} with {header}");
    }
    lapse(&db, &clock, || ());
    assert_eq!(db.request("GET /v1/kv?prefix=k", "").ok()["items"], json!([]));
    lapse(&db, &clock, || ());
    let read_only = json!({"ops": [get("k")], "read_only": true});
    assert_eq!(db.txn_with(read_only).results(), json!([null]));
    lapse(&db, &clock, || ());
    assert_eq!(db.begin().ops(json!([get("k"), {"op": "count"}])).results(), json!([null, 0]));
    lapse(&db, &clock, || ());
    assert_eq!(client.get::<Value>("k").await.unwrap(), None);
    lapse(&db, &clock, || ());
    assert_eq!(client.get_with_etag::<Value>("k").await.unwrap(), None);
    lapse(&db, &clock, || ());
    let export = client.begin_bulk(true).await.unwrap();
    assert_eq!(export.scan::<Value>(Default::default()).collect().await.unwrap(), []);
}

#[test]
fn a_detached_future_that_ran_ahead_does_not_bring_an_expired_key_back() {
    let (db, clock) = timed();
    db.load("m", MODULE);
    for is_open in [false, true] {
        let join = lapse(&db, &clock, || {
            let detach = json!([{"op": "detach", "function": "m.read"}]);
            let join = json!([{"op": "join", "handle": db.txn(detach).results()[0]}]);
            // A join that is rolled back leaves the finished work to the next one.
            let trial = db.begin();
            assert_eq!(trial.ops(join.clone()).results(), json!([5]));
            trial.rollback().done();
            join
        });
        let reply = if is_open { db.begin().ops(join) } else { db.txn(join) };
        assert_eq!(reply.results(), json!(["absent"]));
    }
}

#[test]
fn a_detached_future_counts_a_ttl_from_its_detach() {
    let (db, clock) = timed();
    db.load("m", MODULE);
    for (later_ms, is_there) in [(10, false), (9, true)] {
        let detach = json!([{"op": "detach", "function": "m.lease"}]);
        let join = json!({"op": "join", "handle": db.txn(detach).results()[0]});
        // A worker has run it ahead by the time that nothing is listed.
        eventually("it has run", || {
            db.request("GET /v1/running", "").ok()["transactions"] == json!([])
        });
        let deadline = clock.now_ms() + 10;
        reach(&clock, clock.now_ms() + later_ms);
        let results = db.txn(json!([join, expiry("k")])).results();
        assert_eq!(results[1], json!(is_there.then_some(deadline)));
    }
}

#[test]
fn no_key_expires_within_a_transaction() {
    let (db, clock) = timed();
    db.txn(json!([put_for("old", 1, 10)])).ok();
    let (reader, writer) = (db.begin(), db.begin());
    writer.ops(json!([put_for("own", 2, 10)])).ok();
    reach(&clock, START + 10);
    db.await_metric("keys", 0);
    assert_eq!(reader.ops(json!([get("old")])).results(), json!([1]));
    reader.commit().ok();
    let late = json!({"op": "put", "key": "late", "value": 3, "expires_at_ms": START + 5});
    assert_eq!(
        writer.ops(json!([get("own"), late, get("late")])).results(),
        json!([2, null, null])
    );
    writer.commit().ok();
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn a_lock_that_has_lapsed_cannot_be_renewed_or_acted_on() {
    let (db, clock) = timed();
    for (write, is_seen_gone) in
        [(expire_in("k", 10), true), (put("work", 1), true), (expire_in("k", 10), false)]
    {
        let holder = lapse(&db, &clock, || {
            let holder = db.begin();
            assert_eq!(holder.ops(json!([get("k")])).results(), json!([5]));
            holder
        });
        if is_seen_gone {
            assert_eq!(db.get("k"), Value::Null);
        }
        holder.ops(json!([write])).ok();
        holder.commit().error(409, "conflict", "");
        assert_eq!(db.contents(), json!({}));
    }
}

#[test]
fn a_counter_whose_deadline_passes_in_mid_transaction_gets_a_new_one() {
    let (db, clock) = timed();
    let start = eval("if not kv.get('hits') then kv.put('hits', 0, { ttl_ms = 100 }) end");
    db.txn(json!([put_for("hits", 7, 10)])).ok();
    let open = db.begin();
    open.ops(json!([start])).ok();
    reach(&clock, START + 10);
    assert_eq!(open.ops(json!([add("hits", 1), expiry("hits")])).results(), json!([8, START + 10]));
    open.commit().error(409, "conflict", "");

    // In one request the server runs it again. The clock moves all the while.
    let count = json!([start, eval("txn.sleep(1)"), add("hits", 1), expiry("hits")]);
    let restarts = race(3, |_| {
        let is_restart = |_: &u32| {
            clock.advance(Duration::from_millis(20));
            let results = db.txn(count.clone()).results();
            assert!(results[3].is_u64(), "{results}");
            results[2] == 1
        };
        (0..40).filter(is_restart).count()
    });
    assert!(restarts.iter().sum::<usize>() > 1, "the counter never expired");
    reach(&clock, clock.now_ms() + 100);
    assert_eq!(state(&db, "hits"), json!([null, null]));
}

#[test]
fn a_key_that_is_written_as_the_sweeper_picks_it_keeps_the_new_value() {
    const KEYS: usize = 300;
    let (db, clock) = timed();
    let key = |number| format!("k{number:03}");
    for round in 1..=4 {
        db.txn((0..KEYS).map(|number| put_for(&key(number), 0, 10)).collect()).ok();
        let deadline = Barrier::new(3);
        race(3, |thread| {
            let mut connection = db.connect();
            for (step, number) in (thread..KEYS).step_by(3).enumerate() {
                // Some keys are written before the deadline, some while the sweeper is at them.
                if step == round && deadline.wait().is_leader() {
                    reach(&clock, clock.now_ms() + 10);
                }
                let line = format!("PUT /v1/kv/{}{}", key(number), ["", "?ttl_ms=99"][number % 2]);
                connection.send(&line, &[], round.to_string()).receive().done();
            }
        });
        // A `begin` waits for the sweeper.
        db.begin().rollback().done();
        assert_eq!(db.contents(), (0..KEYS).map(|number| (key(number), round)).collect::<Value>());
    }
    assert!(db.metric("expired_keys_total") > 0, "no key expired");
}

#[test]
fn a_reserved_key_expires_when_its_reservation_ends_and_delays_no_other() {
    let (db, clock) = timed();
    db.txn(json!([put_for("held", 1, 10), put_for("free", 2, 20)])).ok();
    let holder = Holder::reserve(&db, "trigger", "kv.get('held') txn.sleep(600000)");
    eventually("the key is reserved", || {
        let keep = json!({"op": "put", "key": "held", "value": 1, "keep_expiry": true});
        db.txn_with(json!({"ops": [keep], "timeout_ms": 50})).status == 504
    });
    reach(&clock, START + 20);
    db.await_metric("expired_keys_total", 1);
    assert_eq!(db.get("free"), Value::Null);
    // Nobody may see it gone, since its holder can still commit on having seen it there.
    assert_eq!(db.get("held"), 1);
    assert_eq!(db.begin().ops(json!([get("held")])).results(), json!([1]));
    let twice = eval("kv.add('held', 1) return { kv.add('held', 1), kv.expiry('held') }");
    let dry_run = db.txn_with(json!({"ops": [twice], "dry_run": true}));
    assert_eq!(dry_run.results(), json!([[3, START + 10]]));
    let keep = json!({"op": "put", "key": "held", "value": 1, "keep_expiry": true});
    for write in [keep, json!({"op": "patch", "key": "held", "patch": 3})] {
        let results = db.begin().ops(json!([write, expiry("held")])).results();
        assert_eq!(results[1], START + 10, "{write}");
    }
    let (reader, writer) = (db.begin_with(r#"{"read_only":true}"#), db.begin());

    holder.cancel(&db);
    assert_eq!(db.get("held"), Value::Null);
    writer.ops(json!([get("held")])).error(409, "conflict", "");
    db.await_metric("expired_keys_total", 2);
    assert_eq!(reader.ops(json!([get("held")])).results(), json!([1]));
}
