//! `fork` and `join` among the operations.

use serde_json::{Value, json};

use crate::fixture::{Db, add, attempt, call, eventually, fail, fork, get, join, put};

const ORDERINGS: [&str; 2] = ["strong", "weak"];

#[test]
fn joins_come_in_any_order_and_may_repeat() {
    for ordering in ORDERINGS {
        let db = Db::new();
        let ops = json!([
            fork("a", json!([add("a", 1)])),
            fork("b", json!([add("b", 2), get("b")])),
            fork("left over", json!([add("c", 3)])),
            join("b"),
            join("a"),
            join("b"),
        ]);
        let reply = db.txn_with(json!({"ops": ops, "ordering": ordering})).ok();
        assert_eq!(reply["results"], json!([null, null, null, [2, 2], [1], [2, 2]]));
        assert_eq!(reply["stats"]["futures"], 3);
        assert_eq!(db.contents(), json!({"a": 1, "b": 2, "c": 3}));
        assert_eq!(db.metric("futures_total"), 3);
    }
}

#[test]
fn strong_ordering_gives_the_sequential_results() {
    let db = Db::new();
    let forks = (0..20).flat_map(|n| [fork(&n.to_string(), json!([add("n", 1)])), get("n")]);
    let joins = (0..20).map(|n| join(&n.to_string()));
    let results = db.txn(forks.chain(joins).collect()).results();
    for n in 0..20 {
        assert_eq!((&results[2 * n + 1], &results[40 + n]), (&json!(n + 1), &json!([n + 1])));
    }
}

#[test]
fn weak_ordering_places_a_future_at_its_fork_or_its_join() {
    let db = Db::new();
    let ops =
        json!([put("n", 0), fork("f", json!([add("n", 1)])), add("n", 10), join("f"), get("n")]);
    let (at_fork, at_join) = (json!([null, null, 11, [1], 11]), json!([null, null, 10, [11], 11]));
    for _ in 0..20 {
        let results = db.txn_with(json!({"ops": ops, "ordering": "weak"})).results();
        assert!(results == at_fork || results == at_join, "{results}");
    }
}

#[test]
fn an_error_in_a_fork_has_the_path_of_the_failed_operation() {
    for ordering in ORDERINGS {
        let db = Db::new();
        let inner = fork("g", json!([get("x"), get("y"), fail()]));
        let failing = fork("f", json!([put("b", 1), inner, join("g")]));
        for ops in [json!([put("a", 1), failing, join("f")]), json!([put("a", 1), failing])] {
            let response = db.txn_with(json!({"ops": ops, "ordering": ordering}));
            assert_eq!(response.error(422, "check_failed", "")["op"], json!([1, 1, 2]));
        }
        assert_eq!(db.contents(), json!({}));

        let ops = json!([put("a", 1), failing, attempt(json!([join("f")]))]);
        let results = db.txn_with(json!({"ops": ops, "ordering": ordering})).results();
        assert_eq!(results[2]["error"]["op"], json!([1, 1, 2]));
        assert_eq!(db.contents(), json!({"a": 1}));
    }
}

#[test]
fn a_fork_is_joined_from_inside_a_later_one_and_from_outside_its_parent() {
    for ordering in ORDERINGS {
        let db = Db::new();
        let ops = json!([
            fork("first", json!([add("a", 1), fork("escapes", json!([add("b", 2)]))])),
            fork("second", json!([fork("inner", json!([join("first")])), join("inner")])),
            join("second"),
            join("first"),
            join("escapes"),
        ]);
        let results = db.txn_with(json!({"ops": ops, "ordering": ordering})).results();
        assert_eq!(results, json!([null, null, [null, [[1, null]]], [1, null], [2]]));
        assert_eq!(db.contents(), json!({"a": 1, "b": 2}));
    }
}

#[test]
fn misused_ids_are_named() {
    let db = Db::new();
    let write = || json!([put("a", 1)]);
    let parent = |id| fork(id, json!([fork("x", write())]));
    for (ops, words, path) in [
        (json!([fork("f", write()), fork("f", write())]), "earlier fork", json!([1])),
        (json!([fork("f", json!([join("f")]))]), "no fork", json!([0, 0])),
        (json!([fork("f", json!([join("g")])), fork("g", write())]), "no fork", json!([0, 0])),
        (json!([parent("f"), join("x")]), "no fork", json!([1])),
        (json!([parent("f"), parent("g"), join("f"), join("g"), join("x")]), "several", json!([4])),
        (json!([attempt(json!([fork("f", write()), fail()])), join("f")]), "undone", json!([1])),
    ] {
        assert_eq!(db.txn(ops).error(400, "bad_request", words)["op"], path);
    }
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn a_failed_try_undoes_its_forks() {
    let db = Db::new();
    let kept = attempt(json!([fork("kept", json!([add("a", 1)]))]));
    let undone = attempt(json!([fork("undone", json!([add("b", 1)])), fail()]));
    assert_eq!(db.txn(json!([kept, undone, join("kept")])).results()[2], json!([1]));
    assert_eq!(db.contents(), json!({"a": 1}));
}

#[test]
fn one_request_forks_and_joins_very_many() {
    const COUNT: usize = 10_000;
    let db = Db::new();
    let forks = (0..COUNT).map(|n| fork(&n.to_string(), json!([add(&n.to_string(), 1)])));
    let joins = (0..COUNT).map(|n| join(&n.to_string()));
    let reply = db.txn(forks.chain(joins).collect()).ok();
    assert_eq!(reply["stats"]["futures"], COUNT);
    assert_eq!(db.metric("keys"), COUNT as u64);
}

#[test]
fn a_long_chain_of_joins_is_an_error_and_overflows_no_stack() {
    for (ordering, links) in ORDERINGS.into_iter().flat_map(|it| [(it, 300), (it, 3000)]) {
        let db = Db::new();
        let link = |n: usize| fork(&n.to_string(), json!([join(&(n - 1).to_string())]));
        let ops: Value =
            [fork("0", json!([put("a", 1)]))].into_iter().chain((1..links).map(link)).collect();
        db.txn_with(json!({"ops": ops, "ordering": ordering})).error(413, "limit_exceeded", "nest");
        assert_eq!(db.contents(), json!({}));
    }
}

#[test]
fn a_conflict_reruns_only_the_stale_future() {
    let db = Db::new();
    db.load("m", "return { nap = function(ms) txn.sleep(ms) end }");
    let copy = |n: usize| fork(&n.to_string(), json!([add(&format!("k{n}"), 1)]));
    let ids = || (0..16).map(|n| join(&n.to_string()));
    // Nothing can signal into a snapshot, so the rival's write has to land during the nap.
    let mut nap_ms = 100;
    let mut stats = Value::Null;
    eventually("the rival's write lands in time", || {
        nap_ms *= 2;
        let forked_before = db.metric("futures_total");
        let ops: Value =
            (0..16).map(copy).chain(ids()).chain([call("m.nap", json!([nap_ms]))]).collect();
        let mut long = db.start(json!({"ops": ops}));
        eventually("it has a snapshot", || db.metric("futures_total") > forked_before);
        db.txn(json!([add("k7", 100)])).ok();
        stats = long.receive().ok()["stats"].take();
        stats["attempts"] != 1
    });
    assert_eq!(stats, json!({"attempts": 2, "futures": 16, "reruns": 1}));
    assert_eq!(db.get("k7").as_i64(), db.get("k0").as_i64().map(|rounds| rounds * 101));
    assert_eq!((db.metric("repairs_total"), db.metric("future_reruns_total")), (1, 1));
}
