//! `patch`, `count`, `delete_range`, and scans that give less than whole values.

use serde_json::{Value, json};
use tinedb_client::{ErrorCode, Ops, Precondition, Scan};

use crate::fixture::{Db, attempt, call, eval, fail, fork, get, join, put, race};
use crate::http::Response;

fn patch(key: &str, patch: &Value) -> Value {
    json!({"op": "patch", "key": key, "patch": patch})
}

/// The operation `op` on `range`.
fn on(op: &str, mut range: Value) -> Value {
    range["op"] = op.into();
    range
}

fn send_patch(db: &Db, headers: &[&str], body: &str) -> Response {
    db.connect().send("PATCH /v1/kv/k", headers, body).receive()
}

/// A server with the keys `a`, `k:0` to `k:9` and `z`, and a module that no range may reach.
fn filled() -> Db {
    let db = Db::new();
    let keys = (0..10).map(|n| put(&format!("k:{n}"), json!({"n": n, "a,b": true, "s": "text"})));
    db.txn(keys.chain([put("a", 1), put("z", json!([{"s": 1}]))]).collect()).ok();
    db.load("m", "return {
        count = function(r) return kv.count(r) end, delete_range = function(r) return kv.delete_range(r) end }");
    db
}

/// Each is a value, a patch and the result. Null is an absent key.
fn merges() -> Vec<[Value; 3]> {
    let long = "x".repeat(70_000);
    vec![
        [json!({"row": 4, "seat": 9}), json!({"seat": 10}), json!({"row": 4, "seat": 10})],
        [json!({"row": 4}), json!({"aisle": true}), json!({"aisle": true, "row": 4})],
        [json!({"row": 4, "hold": 7}), json!({"hold": null, "none": null}), json!({"row": 4})],
        [json!({"row": 4}), json!({"row": null}), json!({})],
        [json!({"row": 4}), json!({}), json!({"row": 4})],
        [json!({"kept": null}), json!({"n": u64::MAX}), json!({"kept": null, "n": u64::MAX})],
        [
            json!({"home": {"city": "Oslo", "zip": 150, "geo": {"lat": 59.9}}}),
            json!({"home": {"zip": null, "geo": {"lon": 10.7}}}),
            json!({"home": {"city": "Oslo", "geo": {"lat": 59.9, "lon": 10.7}}}),
        ],
        // An array is replaced whole, and a null in one is a value.
        [
            json!({"tags": [1, 2]}),
            json!({"tags": [null, {"x": null}]}),
            json!({"tags": [null, {"x": null}]}),
        ],
        [json!({"tags": [1]}), json!({"tags": {"x": null, "y": 1}}), json!({"tags": {"y": 1}})],
        [json!({"home": {"zip": 1}}), json!({"home": false}), json!({"home": false})],
        [json!("text"), json!({"row": 4, "hold": null}), json!({"row": 4})],
        [json!({"row": 4}), json!([]), json!([])],
        [json!({"row": 4}), json!(false), json!(false)],
        [json!(null), json!({"new": {"deep": {"gone": null}}}), json!({"new": {"deep": {}}})],
        [json!({"row": 4}), json!(null), json!(null)],
        [json!(null), json!(null), json!(null)],
        [json!({"long": long, "n": 1}), json!({"n": 2}), json!({"long": long, "n": 2})],
    ]
}

#[tokio::test]
async fn a_patch_merges_alike_by_every_route() {
    let db = filled();
    let client = db.client().await;
    for [before, change, after] in merges() {
        for route in ["http", "operation", "open", "luau", "wire"] {
            db.request("DELETE /v1/kv/k", "").done();
            if !before.is_null() {
                db.put("k", before.clone());
            }
            match route {
                "http" => {
                    let media_type = "Content-Type: application/merge-patch+json";
                    send_patch(&db, &[media_type], &change.to_string()).done();
                }
                "operation" => {
                    assert_eq!(db.txn(json!([patch("k", &change)])).results(), json!([null]));
                }
                "open" => {
                    let open = db.begin();
                    assert!(open.ops(json!([patch("k", &change), get("k")])).results()[1] == after);
                    open.commit().ok();
                }
                "luau" => {
                    let source = "return { main = function(list) kv.patch('k', list[1]) end }";
                    db.txn(json!([{"op": "eval", "source": source, "args": [[change]]}])).ok();
                }
                _ => client.patch("k", &change).await.unwrap(),
            }
            assert!(db.get("k") == after, "{change} by {route}");
        }
    }
}

#[tokio::test]
async fn a_patch_honours_preconditions_and_idempotency_keys() {
    let db = Db::new();
    send_patch(&db, &["If-Match: *"], "{}").error(412, "precondition_failed", "absent");
    send_patch(&db, &["If-None-Match: *"], r#"{"a": 1}"#).done();
    send_patch(&db, &["If-None-Match: *"], "{}").error(412, "precondition_failed", "rules out");
    let etag = db.request("GET /v1/kv/k", "").header("etag").unwrap().to_owned();
    let if_match = format!("If-Match: {etag}");
    for _ in 0..2 {
        send_patch(&db, &[&if_match, "Idempotency-Key: once"], r#"{"b": 2}"#).done();
    }
    send_patch(&db, &["Idempotency-Key: once"], "{}").error(422, "idempotency_mismatch", "once");
    send_patch(&db, &[&if_match], r#"{"c": 3}"#).error(412, "precondition_failed", "ETag");
    let stale = db.client().await.patch_if("k", json!({"c": 3}), Precondition::matches(etag)).await;
    assert_eq!(stale.unwrap_err().code(), Some(ErrorCode::PreconditionFailed));
    assert_eq!(db.get("k"), json!({"a": 1, "b": 2}));
}

#[test]
fn a_bad_patch_changes_nothing() {
    let db = Db::with(|config| config.limits.value_bytes = 100);
    let before = json!({"a": "x".repeat(60)});
    db.put("k", before.clone());
    let growth = json!({"b": "x".repeat(60)});
    send_patch(&db, &[], &growth.to_string()).error(413, "limit_exceeded", "--max-value-size");
    db.txn(json!([patch("k", &growth)])).error(413, "limit_exceeded", "--max-value-size");
    let in_luau = eval("kv.patch('k', { b = string.rep('x', 60) })");
    db.txn(json!([in_luau])).error(413, "limit_exceeded", "--max-value-size");
    send_patch(&db, &[], "").error(400, "bad_request", "invalid JSON");
    send_patch(&db, &["Content-Type: application/json-patch+json; charset=utf-8"], "[]").error(
        415,
        "bad_request",
        "merge patch",
    );
    db.request("PATCH /v1/kv/k?ttl_ms=5", "{}").error(400, "bad_request", "no query");
    db.txn(json!([eval("kv.patch('k')")])).error(422, "procedure_error", "the patch of kv.patch");
    db.txn_with(json!({"ops": [patch("k", &json!({}))], "read_only": true})).error(
        400,
        "bad_request",
        "read_only",
    );
    assert_eq!(db.get("k"), before);
}

#[test]
fn racing_patches_lose_no_member() {
    let db = Db::new();
    race(4, |thread| {
        (0..25).for_each(|n| send_patch(&db, &[], &format!(r#"{{"{thread}-{n}": 1}}"#)).done());
    });
    assert_eq!(db.get("k").as_object().unwrap().len(), 100);
}

#[test]
fn count_and_delete_range_take_the_keys_that_a_scan_gives() {
    let db = filled();
    let keys = json!({"op": "scan", "keys_only": true});
    let all = db.txn(json!([keys])).results()[0].take();
    for (range, expected) in [
        (json!({"prefix": ""}), 12),
        (json!({"prefix": "k:"}), 10),
        (json!({"start": "k:7"}), 4),
        (json!({"end": "k:2"}), 3),
        (json!({"prefix": "k:", "start": "k:3", "end": "k:5"}), 2),
        (json!({"prefix": "k:", "limit": 3}), 3),
        (json!({"prefix": "k:", "limit": 3, "reverse": true}), 3),
        (json!({"prefix": "k:", "limit": 30}), 10),
        (json!({"prefix": "k:", "limit": 0}), 0),
        (json!({"start": "z", "end": "a"}), 0),
        (json!({"end": ""}), 0),
    ] {
        let scanned = db.txn(json!([on("scan", range.clone())])).results()[0].take();
        let is_left = |item: &&Value| {
            scanned.as_array().unwrap().iter().all(|scanned| scanned["key"] != item["key"])
        };
        let left: Vec<_> = all.as_array().unwrap().iter().filter(is_left).collect();
        let names = ["count", "delete_range"];
        let in_luau = names.map(|name| call(&format!("m.{name}"), json!([range])));
        for [count, delete] in [names.map(|name| on(name, range.clone())), in_luau] {
            let open = db.begin();
            let results = open.ops(json!([count, delete, keys])).results();
            assert_eq!(results, json!([expected, expected, left]), "{range}");
            open.rollback().done();
        }
    }
    assert_eq!(
        db.txn(json!([{"op": "count"}, eval("return kv.count()")])).results(),
        json!([12, 12])
    );
    assert_eq!(db.txn(json!([{"op": "delete_range", "start": ""}])).results(), json!([12]));
    assert_eq!((db.contents(), db.metric("modules")), (json!({}), 1));
}

#[test]
fn a_range_is_refused_if_it_could_mislead() {
    let db = filled();
    let bound = "at least one of";
    db.txn(json!([{"op": "delete_range"}])).error(400, "bad_request", bound);
    for (source, cause) in [
        ("kv.delete_range()", bound),
        ("kv.delete_range({ limit = 1, prefix = json.null })", bound),
        ("kv.delete_range({ prefx = 'k:' })", "prefx"),
        ("kv.count('k:')", "must be a table"),
    ] {
        db.txn(json!([eval(source)])).error(422, "procedure_error", cause);
    }
    let delete = json!({"op": "delete_range", "prefix": "k:"});
    db.txn_with(json!({"ops": [delete], "read_only": true})).error(400, "bad_request", "read_only");
    assert_eq!(db.metric("keys"), 12);
}

#[test]
fn they_see_earlier_writes_and_futures_and_try_undoes_them() {
    let db = filled();
    let (count, delete) =
        (json!({"op": "count", "prefix": "k:"}), json!({"op": "delete_range", "prefix": "k:"}));
    let done =
        db.txn(json!([
        attempt(json!([delete, patch("a", &json!(2)), fail()])),
        put("k:new", 1),
        count,
        fork("f", json!([eval("txn.sleep(20)"), delete, put("k:late", 1)])),
        count,
        join("f"),
        eval("txn.try(function() kv.delete_range({ prefix = '' }) kv.patch('z', 2) error('no') end)
              return kv.count()"),
    ]));
    let results = done.results();
    assert_eq!(
        results.as_array().unwrap()[2..],
        json!([11, null, 1, [null, 11, null], 3]).as_array().unwrap()[..]
    );
    assert_eq!(db.contents(), json!({"a": 1, "k:late": 1, "z": [{"s": 1}]}));
}

#[test]
fn a_running_scan_sees_what_they_write() {
    let db = Db::new();
    let source = "for n = 100, 299 do kv.put(`k:{n}`, 1) end
        local sum = 0
        for _, value in kv.scan() do
            sum += value
            if sum == 50 then kv.delete_range({ start = 'k:200' }) kv.patch('k:151', 1000) end
            if sum == 1060 then kv.expire('k:170', { expires_at_ms = 1 }) end
        end
        return sum";
    assert_eq!(db.txn(json!([eval(source)])).results(), json!([1098]));
}

#[test]
fn a_key_that_enters_their_range_is_a_conflict() {
    let db = filled();
    for name in ["count", "delete_range"] {
        let open = db.begin();
        open.ops(json!([on(name, json!({"prefix": "k:"})), put("seen", 1)])).ok();
        db.put(&format!("k:{name}"), 1);
        open.commit().error(409, "conflict", "");
    }
}

#[test]
fn a_scan_gives_only_what_is_asked_for() {
    let db = filled();
    let some = json!([
        {"key": "k:9", "value": {"n": 9, "s": "text"}},
        {"key": "z", "value": [{"s": 1}]},
    ]);
    let keys = json!([{"key": "k:9"}, {"key": "z"}]);
    let scans = json!([
        {"op": "scan", "start": "k:9", "fields": ["s", "none", "n", "s"]},
        {"op": "scan", "start": "k:9", "keys_only": true},
        {"op": "scan", "prefix": "k:9", "fields": []},
    ]);
    let expected = json!([some, keys, [{"key": "k:9", "value": {}}]]);
    assert_eq!(db.txn(scans.clone()).results(), expected);
    assert_eq!(db.begin().ops(scans).results(), expected);

    let page = |query: &str| db.request(&format!("GET /v1/kv?start=k:9&{query}"), "");
    assert_eq!(page("fields=s,n").ok()["items"], some);
    assert_eq!(page("fields=%5B%22a,b%22%5D").ok()["items"][0]["value"], json!({"a,b": true}));
    assert_eq!(page("keys_only=true&limit=1").ok(), json!({"items": [keys[0]], "next": "z"}));
    assert_eq!(page("end=&fields=&keys_only=1").ok()["items"], keys);
    page("fields=%5B1%5D").error(400, "bad_request", "array of strings");
    page(&format!("fields={}", "a,".repeat(1000))).error(400, "bad_request", "at most 1000");
    page("fields=s&keys_only=true").error(400, "bad_request", "exclude each other");
}

#[test]
fn what_a_scan_leaves_out_does_not_count_towards_the_reply() {
    let db = Db::with(|config| config.limits.reply_bytes = 1000);
    db.put("k", json!({"long": "x".repeat(2000), "n": 1}));
    db.txn(json!([{"op": "scan"}])).error(413, "limit_exceeded", "--max-reply-size");
    db.txn(json!([{"op": "scan", "fields": ["n"]}, {"op": "scan", "keys_only": true}])).ok();
}

#[tokio::test]
async fn the_rust_client_has_them_across_pages_and_in_a_transaction() {
    let db = Db::new();
    let client = db.client().await;
    let fill = |ops: Ops, n| ops.put(format!("k:{n:04}"), json!({"n": n, "s": "text"}));
    client.run((0..2500).fold(Ops::new(), fill)).await.unwrap();
    let range = || Scan::prefix("k:");
    assert_eq!(client.scan::<()>(range().keys_only(true)).collect().await.unwrap().len(), 2500);

    let open = client.begin().await.unwrap();
    open.patch("k:0000", json!({"n": -1})).await.unwrap();
    assert_eq!(open.delete_range(range().start("k:2000")).await.unwrap(), 500);
    assert_eq!(open.count(range()).await.unwrap(), 2000);
    let items = open.scan::<Value>(range().reverse(true).fields(["n"])).collect().await.unwrap();
    assert_eq!((items.len(), &items[1999].value), (2000, &json!({"n": -1})));
    assert_eq!(client.count(range()).await.unwrap(), 2500);
    open.commit().await.unwrap();

    let shaped = client.delete_range(range().keys_only(true)).await.unwrap_err();
    assert_eq!(shaped.code(), Some(ErrorCode::BadRequest));
    assert_eq!(client.delete_range(range()).await.unwrap(), 2000);
}
