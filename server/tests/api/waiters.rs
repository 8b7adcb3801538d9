//! Transactions that wait for a change: `txn.wait`, and `check` with `wait`.

use std::time::Duration;

use serde_json::{Value, json};
use tinedb::{Clock, Config};
use tinedb_client::Ops;
use tinedb_proto::{Action, ErrorCode, Op, Reply};

use crate::fixture::{Db, add, attempt, call, eval, eventually, fork, get, put};
use crate::http::{Connection, PATIENCE};
use crate::wire::{Wire, txn};

const START_MS: u64 = 1_000_000;

fn server(change: impl FnOnce(&mut Config)) -> Db {
    let db = Db::with(|config| {
        config.limits.txn_time = 10 * PATIENCE;
        change(config);
    });
    db.load("jobs", include_str!("jobs.luau"));
    db
}

fn take() -> Value {
    json!({"ops": [call("jobs.take", json!([]))]})
}

fn until_exists(key: &str, exists: bool) -> Value {
    json!({"op": "check", "key": key, "exists": exists, "wait": true})
}

impl Db {
    /// Sends a transaction, and returns once it waits.
    fn waiter(&self, body: Value) -> Connection {
        self.waiter_with(&[], body)
    }

    fn waiter_with(&self, headers: &[&str], body: Value) -> Connection {
        let (before, mut connection) = (self.metric("waiters"), self.connect());
        connection.send("POST /v1/txn", headers, body.to_string());
        self.await_metric("waiters", before + 1);
        connection
    }

    fn listed(&self) -> Vec<Value> {
        serde_json::from_value(self.request("GET /v1/running", "").ok()["transactions"].take())
            .unwrap()
    }
}

#[test]
fn jobs_go_to_the_workers_in_the_order_in_which_they_began_to_wait() {
    let db = server(|_| {});
    let workers: Vec<_> = (0..20).map(|_| db.waiter(take())).collect();
    for (number, mut worker) in workers.into_iter().enumerate() {
        db.put("job:next", number);
        assert_eq!(worker.receive().results(), json!([number]));
    }
    assert_eq!((db.metric("waiter_wakeups_total"), db.contents()), (20, json!({})));
}

#[test]
fn a_waiter_hears_of_a_write_by_every_path() {
    let folder = tempfile::tempdir().unwrap();
    for data_dir in [None, Some(folder.path().into())] {
        let clock = Clock::manual(START_MS);
        let db = server(|config| (config.data_dir, config.clock) = (data_dir, clock.clone()));
        let hears = |key: &str, exists: bool, write: &dyn Fn()| {
            let mut waiter = db.waiter(json!({"ops": [until_exists(key, exists)]}));
            write();
            waiter.receive().ok();
        };
        hears("put", true, &|| db.put("put", 1));
        hears("put", false, &|| db.request("DELETE /v1/kv/put", "").done());
        hears("call", true, &|| _ = db.txn(json!([call("jobs.set", json!(["call", 1]))])).ok());
        hears("open", true, &|| {
            let open = db.begin();
            open.ops(json!([put("open", 1)])).ok();
            open.commit().ok();
        });
        hears("joined", true, &|| {
            let detach = json!([{"op": "detach", "function": "jobs.set", "args": ["joined", 1]}]);
            db.txn(json!([{"op": "join", "handle": db.txn(detach).results()[0]}])).ok();
        });
        hears("row:1500", true, &|| {
            let mut wire = Wire::upgrade(db.connect());
            wire.send(1, Action::BeginBulk { read_only: false });
            let Ok(Reply::Begun(id)) = wire.receive().1 else { panic!("no import began") };
            let row = |n| Op::Put { key: format!("row:{n}").into(), value: 1.into() };
            let ops = (0..2000).map(row).collect();
            for action in [Action::Ops { id: id.clone(), ops }, Action::Commit { id }] {
                wire.send(2, action);
                wire.receive().1.unwrap();
            }
        });
        db.request("PUT /v1/kv/lock?ttl_ms=500", "1").done();
        hears("lock", false, &|| clock.advance(Duration::from_millis(500)));
    }
}

#[test]
fn a_take_that_is_sent_again_with_its_key_gives_the_same_job() {
    let db = server(|_| {});
    // The second copy was sent while the first still waited, and the third after its commit.
    let mut copies = [(); 2].map(|()| db.waiter_with(&["Idempotency-Key: take"], take()));
    db.txn(json!([put("job:1", "first"), put("job:2", "second")])).ok();
    for copy in &mut copies {
        assert_eq!(copy.receive().results(), json!(["first"]));
    }
    assert_eq!(db.keyed("take", "POST /v1/txn", take().to_string()).results(), json!(["first"]));
    assert_eq!(db.contents(), json!({"job:2": "second"}));
}

#[test]
fn nothing_catches_a_wait_and_all_that_came_before_it_is_undone() {
    let db = server(|_| {});
    for ordering in ["strong", "weak"] {
        for (op, expected) in [
            (call("jobs.await_caught", json!(["go"])), json!(7)),
            (call("jobs.await_in_future", json!(["go"])), json!(7)),
            (call("jobs.await_unjoined", json!(["go"])), json!("done")),
            (attempt(json!([until_exists("go", true), get("go")])), json!({"ok": [null, 7]})),
            (fork("f", json!([until_exists("go", true)])), Value::Null),
        ] {
            let mut waiter = db.waiter(json!({"ops": [add("n", 1), op], "ordering": ordering}));
            assert_eq!(db.get("n"), Value::Null);
            db.put("go", 7);
            assert_eq!(waiter.receive().results(), json!([1, expected]));
            db.txn(json!([eval("kv.delete('go') kv.delete('n')")])).ok();
        }
    }
    assert_eq!(db.contents(), json!({"runs that committed": 2}));
}

#[test]
fn readers_dry_runs_and_joiners_of_a_detached_future_wait_too() {
    let db = server(|_| {});
    let ops = json!([call("jobs.await", json!(["go"]))]);
    let detach = json!([{"op": "detach", "function": "jobs.await", "args": ["go"]}]);
    let join = json!([{"op": "join", "handle": db.txn(detach).results()[0]}]);
    let bodies = [
        json!({"ops": ops, "read_only": true}),
        json!({"ops": ops, "dry_run": true}),
        json!({"ops": join}),
    ];
    let waiters = bodies.map(|body| db.waiter(body));
    db.put("go", 7);
    for mut waiter in waiters {
        assert_eq!(waiter.receive().results(), json!([7]));
    }
}

#[test]
fn a_wait_ends_at_its_time_and_the_new_run_has_a_new_now() {
    let clock = Clock::manual(START_MS);
    let db = server(|config| config.clock = clock.clone());
    let ops = json!([call("jobs.await_until", json!(["go", START_MS + 5000]))]);
    let mut waiter = db.waiter(json!({"ops": ops}));
    clock.advance(Duration::from_secs(5));
    let reply = waiter.receive().ok();
    assert_eq!((&reply["results"][0], reply.get("output")), (&json!(START_MS + 5000), None));

    let for_ever_late = json!({"ops": [eval("txn.wait(1)")], "timeout_ms": 100});
    db.txn_with(for_ever_late).error(504, "timeout", "timed out");
}

#[test]
fn a_replaced_module_wakes_its_waiters() {
    let db = server(|_| {});
    let mut worker = db.waiter(take());
    db.load("jobs", "return { take = function() return 'closed' end }");
    assert_eq!(worker.receive().results(), json!(["closed"]));
}

#[test]
fn a_slow_waiter_does_not_keep_the_next_from_its_turn() {
    let db = server(|_| {});
    let _slow = db.waiter(json!({"ops": [until_exists("go", true), eval("txn.sleep(600000)")]}));
    let mut quick = db.waiter(json!({"ops": [until_exists("go", true)]}));
    db.put("go", 1);
    quick.receive().ok();
}

#[test]
fn a_waiter_is_listed_holds_nothing_and_can_be_cancelled() {
    let db = server(|config| config.workers = 1);
    db.put("other", 1);
    let mut waiter = db.waiter(json!({"ops": [call("jobs.await_in_future", json!(["go"]))]}));
    eventually("it is listed", || db.listed().iter().any(|it| it["state"] == "waiting"));
    let listed = db.listed().remove(0);
    assert_eq!(listed["procedure"], "jobs.await_in_future");
    assert_eq!(db.metric("running_transactions") + db.metric("queued_transactions"), 0);
    db.txn(json!([fork("f", json!([add("other", 1)]))])).ok();
    db.await_metric("old_versions", 0);

    db.request(&format!("POST /v1/running/{}/cancel", listed["id"]), "").done();
    waiter.receive().error(409, "cancelled", "nothing was written");
    assert_eq!((db.metric("waiters"), db.listed().len()), (0, 0));
}

#[test]
fn a_waiter_goes_with_its_client_and_takes_no_job() {
    let db = server(|_| {});
    let mut wire = Wire::upgrade(db.connect());
    wire.send(1, txn(take()["ops"].take()));
    db.await_metric("waiters", 1);
    let (plain, keyed) = (db.waiter(take()), db.waiter_with(&["Idempotency-Key: k"], take()));
    drop((wire, plain, keyed));
    db.await_metric("waiters", 0);
    db.put("job:1", 1);
    assert_eq!(db.txn_with(take()).results(), json!([1]));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_call_that_the_rust_client_drops_stops_waiting() {
    let db = server(|_| {});
    let client = db.client().await;
    for padding in [0, 1 << 20] {
        let client = client.clone();
        let call = async move { client.call::<i64>("jobs.take", ("x".repeat(padding),)).await };
        let call = tokio::spawn(call);
        db.await_metric("waiters", 1);
        call.abort();
        db.await_metric("waiters", 0);
    }

    let acquire = Ops::new().check_min("permits", 1).or_wait().add("permits", -1);
    let (acquired, ()) = tokio::join!(biased; client.run(acquire), async {
        tokio::task::block_in_place(|| db.await_metric("waiters", 1));
        client.put("permits", 3).await.unwrap();
    });
    assert_eq!(acquired.unwrap().results.get::<i64>(1).unwrap(), 2);
    let misplaced = client.run(Ops::new().get("a").or_wait()).await.unwrap_err();
    assert!(misplaced.to_string().contains("must follow a check"), "{misplaced}");
}

#[test]
fn more_waiters_than_a_connection_has_room_for_do_not_keep_out_its_write() {
    const COUNT: u64 = 5000;
    let db = server(|config| config.max_queued_txns = COUNT as usize);
    // With a fork, it comes to wait only on a worker.
    let waiter = txn(json!([fork("f", json!([until_exists("go", true)]))]));
    let mut wire = Wire::upgrade(db.connect());
    (0..COUNT).for_each(|id| wire.send(id, waiter.clone()));
    wire.send(COUNT, Action::Put { key: "go".into(), value: 1.into() });
    assert!((0..=COUNT).all(|_| wire.receive().1.is_ok()));
}

#[test]
fn a_wait_that_cannot_be_is_refused_by_name() {
    let db = server(|config| config.max_waiters = 1);
    for op in [until_exists("go", true), call("jobs.await_in_future", json!(["go"]))] {
        db.begin().ops(json!([op])).error(400, "bad_request", "between begin and commit");
    }
    let open = db.begin();
    // The future may not have run by the time that its request is answered.
    let forked = open.ops(json!([fork("f", json!([until_exists("go", true)]))]));
    if forked.status == 200 { open.commit() } else { forked }.error(400, "bad_request", "begin");

    let bare = json!([{"op": "check", "key": "go", "wait": true}]);
    db.txn(bare).error(400, "bad_request", "at least one of");
    for argument in ["'soon'", "0/0"] {
        let wait = json!([eval(&format!("txn.wait({argument})"))]);
        db.txn(wait).error(422, "procedure_error", "txn.wait");
    }
    let _only = db.waiter(take());
    db.txn_with(take()).error(503, "overloaded", "--max-waiters");
}

#[test]
fn a_shutdown_answers_its_waiters_at_once() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let (address, mut config) = (listener.local_addr().unwrap(), Config::default());
    config.limits.txn_time = 10 * PATIENCE;
    let (stop, stopped) = tokio::sync::oneshot::channel();
    let serving = runtime.spawn(tinedb::serve(listener, config, async { stopped.await.unwrap() }));

    let (mut http, mut wire) =
        (Connection::open(address), Wire::upgrade(Connection::open(address)));
    http.send("POST /v1/txn", &[], json!({"ops": [until_exists("go", true)]}).to_string());
    wire.send(1, txn(json!([until_exists("go", true)])));
    eventually("both wait", || {
        let metrics = Connection::open(address).send("GET /metrics", &[], "").receive();
        metrics.body.contains("tinedb_waiters 2\n")
    });
    stop.send(()).unwrap();
    http.receive().error(409, "cancelled", "the server is stopping");
    assert_eq!(wire.receive().1.unwrap_err().code, ErrorCode::Cancelled);
    runtime.block_on(serving).unwrap().unwrap();
}
