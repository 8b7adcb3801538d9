//! Watches, over HTTP and the wire protocol.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tinedb_proto::{Action, Reply, Watch};

use crate::events::Events;
use crate::fixture::{Db, call, eval, eventually, fail, put, race};
use crate::http::{Connection, PATIENCE};
use crate::wire::Wire;

/// A watch that has had its `ready`, and the cursor of that.
#[track_caller]
fn watch(db: &Db, query: &str) -> (Events, String) {
    let mut events = db.events(&format!("/v1/watch?{query}"), &[]);
    let cursor = events.expect("ready").id.unwrap();
    (events, cursor)
}

#[track_caller]
fn changes(events: &mut Events) -> Value {
    events.expect("commit").data["changes"].take()
}

fn change(key: &str, value: impl Into<Value>) -> Value {
    json!({"key": key, "value": value.into()})
}

/// With a data folder, and without.
fn on_both_kinds(test: impl Fn(Db)) {
    let folder = tempfile::tempdir().unwrap();
    test(Db::with(|config| config.data_dir = Some(folder.path().into())));
    test(Db::new());
}

#[test]
fn a_watch_gives_its_items_then_ready_then_each_commit_to_its_range() {
    on_both_kinds(|db| {
        let version = db.txn(json!([put("a:1", 1), put("b", 1)])).ok()["version"].take();
        let mut events = db.events("/v1/watch?prefix=a:&initial=true", &[]);
        let items = events.expect("items");
        assert_eq!((items.data, items.id), (json!({"items": [change("a:1", 1)]}), None));
        let ready = events.expect("ready");
        assert_eq!((ready.data, ready.id.is_some()), (json!({"version": version}), true));

        db.put("b", 2);
        assert_eq!(db.txn(json!([put("a:undone", 1), fail()])).status, 422);
        let ops = json!([put("a:2", "two\nlines"), {"op": "delete", "key": "a:1"}, put("b", 3)]);
        let version = db.txn(ops).ok()["version"].take();
        let commit = events.expect("commit");
        let expected = [change("a:1", Value::Null), change("a:2", "two\nlines")];
        assert_eq!(commit.data, json!({"version": version, "changes": expected}));
        assert!(commit.id.is_some() && commit.id != ready.id);
    });
}

#[test]
fn a_key_and_the_bounds_of_a_range_choose_the_changes() {
    let db = Db::new();
    let queries = [("key=b", "b"), ("start=b&end=c", "b bb"), ("prefix=b&start=ba", "bb")];
    let watches = queries.map(|(query, keys)| (watch(&db, query).0, keys));
    let (mut all, _) = watch(&db, "");
    // Neither a module nor an idempotency record is a change.
    db.load("m", "return { f = function() end }");
    let ops = json!({"ops": [put("a", 1), put("b", 1), put("bb", 1), put("c", 1)]});
    db.keyed("once", "POST /v1/txn", ops.to_string()).ok();
    for (mut events, keys) in watches {
        assert_eq!(changes(&mut events), Value::from_iter(keys.split(' ').map(|it| change(it, 1))));
    }
    assert_eq!(changes(&mut all).as_array().unwrap().len(), 4);
}

#[test]
fn a_cursor_resumes_just_after_its_event() {
    let db = Db::new();
    let (mut events, start) = watch(&db, "prefix=n");
    db.put("n", 0);
    let first = events.expect("commit").id.unwrap();
    drop(events);
    for number in 1..=600 {
        db.put(if number % 300 == 0 { "n" } else { "other" }, number);
    }

    let (mut resumed, cursor) = watch(&db, &format!("prefix=n&after={first}"));
    assert_eq!(cursor, first);
    // As a browser reconnects: to its first URL, with the last id in a header.
    let target = format!("/v1/watch?prefix=n&initial=true&after={start}");
    let mut reconnected = db.events(&target, &[&format!("Last-Event-ID: {first}")]);
    reconnected.expect("ready");
    db.put("n", 601);
    for events in [&mut resumed, &mut reconnected] {
        for number in [300, 600, 601] {
            assert_eq!(changes(events), json!([change("n", number)]));
        }
    }
}

#[test]
fn a_large_commit_takes_several_events_and_only_the_last_has_an_id() {
    // It is also larger than the history, which a watcher that keeps up does not notice.
    let db = Db::with(|config| config.watch_history_bytes = 64 << 10);
    let (mut events, _) = watch(&db, "prefix=k");
    db.txn(json!([eval("for n = 10000, 19999 do kv.put(`k{n}`, string.rep('x', 100)) end")])).ok();
    db.put("k", 1);

    let (mut keys, mut parts) = (Vec::new(), 0);
    loop {
        let part = events.expect("commit");
        keys.extend(part.data["changes"].as_array().unwrap().iter().map(|it| it["key"].clone()));
        parts += 1;
        assert_eq!(part.data.get("more"), part.id.is_none().then_some(&json!(true)));
        if part.id.is_some() {
            break;
        }
    }
    assert!(parts > 1);
    assert!(keys.into_iter().eq((10000..20000).map(|number| json!(format!("k{number}")))));
    assert_eq!(changes(&mut events), json!([change("k", 1)]));
    eventually("the large commit is dropped", || db.metric("watch_history_bytes") < 64 << 10);
}

#[test]
fn watches_that_start_among_writers_miss_no_commit_and_repeat_none() {
    on_both_kinds(|db| {
        race(4, |index| {
            if index < 2 {
                return (0..150).for_each(|_| _ = db.txn(json!([eval("kv.add('n', 1)")])).ok());
            }
            let mut count = 0;
            while count < 300 {
                let mut events = db.events("/v1/watch?key=n&initial=true", &[]);
                count = events.expect("items").data["items"][0]["value"].as_u64().unwrap_or(0);
                events.expect("ready");
                for _ in 0..(300 - count).min(10) {
                    count += 1;
                    assert_eq!(changes(&mut events), json!([change("n", count)]));
                }
            }
        });
    });
}

#[test]
fn progress_moves_the_cursor_of_a_quiet_watch_past_what_the_history_has_dropped() {
    let db = Db::with(|config| config.watch_history_bytes = 4 << 10);
    let (mut events, start) = watch(&db, "key=quiet");
    (0..20).for_each(|_| db.put("busy", "x".repeat(1000)));
    let version = db.txn(json!([put("busy", 1)])).ok()["version"].take();
    db.request(&format!("GET /v1/watch?after={start}"), "").error(410, "history_lost", "older");

    let progress = events.find(|event| event.data["version"] == version).unwrap();
    assert_eq!(progress.name, "progress");
    db.put("quiet", 1);
    let (mut resumed, _) = watch(&db, &format!("key=quiet&after={}", progress.id.unwrap()));
    assert_eq!(changes(&mut resumed), json!([change("quiet", 1)]));
}

#[test]
fn a_watcher_that_stops_reading_stops_no_writer_and_is_told_what_it_lost() {
    const HISTORY_BYTES: usize = 1 << 20;
    let db = Db::with(|config| {
        (config.watch_history_bytes, config.client_timeout) = (HISTORY_BYTES, PATIENCE);
    });
    let (mut stalled, _) = watch(&db, "");
    // Far more than the history and the sockets' buffers hold.
    let write = eval("kv.add('n', 1) kv.put('padding', string.rep('x', 50000))");
    for _ in 0..1000 {
        db.txn(json!([write])).ok();
    }
    assert!(db.metric("watch_history_bytes") < 2 * HISTORY_BYTES as u64);

    let mut events: Vec<_> = stalled.by_ref().filter(|event| event.name != "progress").collect();
    let last = events.pop().unwrap();
    assert_eq!((last.name.as_str(), last.id), ("error", None));
    assert_eq!(last.data["error"]["code"], "history_lost");
    for (count, event) in (1..).zip(events) {
        assert_eq!(event.data["changes"][0], change("n", count));
    }
    db.await_metric("watchers", 0);
}

#[test]
fn a_cursor_of_another_server_or_of_an_earlier_run_is_lost_at_any_version() {
    let folder = tempfile::tempdir().unwrap();
    let durable = || Db::with(|config| config.data_dir = Some(folder.path().into()));
    let first = durable();
    first.put("a", 1);
    let (_, cursor) = watch(&first, "");
    drop(first);
    for db in [durable(), Db::new()] {
        let _begins_the_history = watch(&db, "");
        (0..10).for_each(|number| db.put("a", number));
        let refusal = db.request(&format!("GET /v1/watch?after={cursor}"), "");
        refusal.error(410, "history_lost", "another server");
    }
}

#[test]
fn a_watcher_hears_of_a_write_by_every_path() {
    on_both_kinds(|db| {
        db.load("m", "return { set = function(key) kv.put(key, 1) end }");
        let (mut events, _) = watch(&db, "");
        let mut hears =
            |key, value: Value| assert_eq!(changes(&mut events), json!([change(key, value)]));

        db.put("put", 1);
        hears("put", json!(1));
        db.request("DELETE /v1/kv/put", "").done();
        hears("put", Value::Null);
        db.txn(json!([call("m.set", json!(["procedure"]))])).ok();
        hears("procedure", json!(1));

        let open = db.begin();
        open.ops(json!([put("open", 1)])).ok();
        open.commit().ok();
        hears("open", json!(1));

        let detach = json!([{"op": "detach", "function": "m.set", "args": ["detached"]}]);
        let handle = db.txn(detach).results()[0].take();
        db.txn(json!([{"op": "join", "handle": handle}])).ok();
        hears("detached", json!(1));
    });
}

#[test]
fn an_expiry_is_a_delete_that_says_so_and_an_overdue_key_is_no_item() {
    let folder = tempfile::tempdir().unwrap();
    for data_dir in [None, Some(folder.path().into())] {
        let clock = tinedb::Clock::manual(1_000_000);
        let db = Db::with(|config| (config.clock, config.data_dir) = (clock.clone(), data_dir));
        let (mut events, _) = watch(&db, "key=hold");
        db.put("hold?ttl_ms=500", 1);
        assert_eq!(changes(&mut events), json!([change("hold", 1)]));
        // So many that the sweep is still busy when the next watch begins.
        db.txn(json!([eval("for n = 1, 5000 do kv.put(`a{n}`, n, { ttl_ms = 500 }) end")])).ok();

        clock.advance(std::time::Duration::from_millis(500));
        let items = db.events("/v1/watch?initial=true", &[]).expect("items");
        assert_eq!(items.data, json!({"items": []}));
        assert_eq!(changes(&mut events), json!([{"key": "hold", "value": null, "expired": true}]));
    }
}

#[test]
fn the_watch_past_the_limit_is_refused_until_a_client_leaves() {
    let db = Db::with(|config| config.max_watchers = 2);
    let [first, _second] = ["key=a", "prefix=b"].map(|query| watch(&db, query));
    assert_eq!(db.metric("watchers"), 2);
    db.request("GET /v1/watch", "").error(503, "overloaded", "--max-watchers");
    drop(first);
    db.await_metric("watchers", 1);
    watch(&db, "");
}

#[test]
fn a_malformed_stream_is_refused_by_name() {
    let db = Db::new();
    for (target, words) in [
        ("watch?key=a&prefix=b", "not both"),
        ("watch?key=", "is empty"),
        ("watch?prefx=a", "`prefx`"),
        ("watch?initial=yes", "true or false"),
        ("watch?after=", "no cursor"),
        ("watch?after=17", "no cursor"),
        ("live", "function="),
        ("live?function=m.f&args=1", "JSON array"),
        ("live?function=m.f&args=[1", "in `args`"),
    ] {
        db.request(&format!("GET /v1/{target}"), "").error(400, "bad_request", words);
    }
}

#[test]
fn a_watch_needs_a_token_and_ends_when_a_reload_removes_it() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "writer\nreader read-only").unwrap();
    let tokens = tinedb::Tokens::read(&file).unwrap();
    let db = Db::with(|config| config.tokens = Some(tokens.clone()));
    db.request("GET /v1/watch", "").error(401, "unauthorized", "token");
    let [writer, reader] = ["Authorization: Bearer writer", "Authorization: Bearer reader"];
    let [mut kept, mut removed] = [writer, reader].map(|token| db.events("/v1/watch", &[token]));
    kept.expect("ready");
    removed.expect("ready");

    std::fs::write(&file, "writer").unwrap();
    tokens.reload().unwrap();
    db.connect().send("PUT /v1/kv/secret", &[writer], "1").receive().done();
    assert_eq!(removed.expect("error").data["error"]["code"], "unauthorized");
    assert!(removed.next().is_none());
    assert_eq!(changes(&mut kept), json!([change("secret", 1)]));
}

#[test]
fn a_proxy_that_speaks_http_1_0_gets_events_and_is_told_not_to_buffer() {
    let db = Db::new();
    let mut connection = db.connect();
    connection.write(b"GET /v1/watch HTTP/1.0\r\nHost: localhost\r\n\r\n");
    assert_eq!(connection.receive().header("x-accel-buffering"), Some("no"));
    assert_eq!(std::io::BufRead::lines(connection.0).next().unwrap().unwrap(), "event: ready");
}

#[test]
fn one_wire_connection_carries_several_watches_and_requests() {
    let db = Db::new();
    let mut wire = Wire::upgrade(db.connect());
    let mut kinds: BTreeMap<u64, Vec<&str>> = BTreeMap::new();
    let mut receive = |wire: &mut Wire, mut count| {
        while count > 0 {
            let (id, kind) = match wire.receive() {
                (id, Ok(Reply::Event(event))) => (id, event.name()),
                (id, reply) => (id, reply.map_or("error", |_| "done")),
            };
            if kind != "progress" {
                kinds.entry(id).or_default().push(kind);
                count -= 1;
            }
        }
    };
    wire.send(1, Action::Watch(Watch::key("a").into()));
    wire.send(2, Action::Watch(Watch::all().into()));
    receive(&mut wire, 4);
    wire.send(3, Action::Put { key: "b".into(), value: 1.into() });
    wire.send(4, Action::Put { key: "a".into(), value: 1.into() });
    receive(&mut wire, 5);
    let kinds: Vec<_> = kinds.into_values().map(|kinds| kinds.join(" ")).collect();
    assert_eq!(kinds, ["done ready commit", "done ready commit commit", "done", "done"]);
}

#[test]
fn a_shutdown_ends_every_stream_and_waits_for_no_watcher_that_has_stopped_reading() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    let (stop, stopped) = tokio::sync::oneshot::channel();
    let mut config = tinedb::Config::default();
    (config.limits.txn_time, config.client_timeout) = (10 * PATIENCE, 10 * PATIENCE);
    let serving = runtime.spawn(tinedb::serve(listener, config, async { stopped.await.unwrap() }));

    let [mut quiet, _stalled] = ["key=quiet", "key=busy"].map(|query| {
        let mut connection = Connection::open(address);
        connection.send(&format!("GET /v1/watch?{query}"), &[], "").receive();
        connection
    });
    let mut stalled_wire = Wire::upgrade(Connection::open(address));
    stalled_wire.send(1, Action::Watch(Watch::all().into()));
    assert_eq!(stalled_wire.receive(), (1, Ok(Reply::Done)));
    let (mut writer, value) = (Connection::open(address), json!("x".repeat(1 << 20)).to_string());
    (0..24).for_each(|_| writer.send("PUT /v1/kv/busy", &[], &value).receive().done());

    stop.send(()).unwrap();
    let ended = runtime.block_on(async { tokio::time::timeout(PATIENCE, serving).await });
    ended.unwrap().unwrap().unwrap();
    let rest = std::io::read_to_string(&mut quiet.0).unwrap();
    assert!(rest.ends_with("\r\n0\r\n\r\n"), "{rest}");
}
