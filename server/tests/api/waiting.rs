//! The table of who waits for whom, row by row, with thousands of requests blocked.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tinedb::{Config, Fsync};
use tinedb_proto::{Action, ErrorCode, Limits, Options, Reply};

use crate::fixture::{Db, add, call, eval, eventually, fork, get, join, put};
use crate::http::Connection;
use crate::wire::Wire;

const FOR_EVER: &str = "txn.sleep(600000)";

fn server(change: impl FnOnce(&mut Config)) -> Db {
    Db::with(|config| {
        config.limits.txn_time = Duration::from_secs(600);
        config.limits.idle_time = Duration::from_secs(600);
        change(config);
    })
}

fn txn(ops: Value) -> Action {
    let body = json!({"ops": ops}).to_string();
    let (ops, options) =
        tinedb_proto::json::decode_txn(body.as_bytes(), &Limits::default()).unwrap();
    Action::Txn { ops, options }
}

fn put_action(key: &str) -> Action {
    Action::Put { key: key.into(), value: 1.into() }
}

/// Requests that share a connection.
struct Crowd(Wire, usize);

impl Crowd {
    fn send(db: &Db, actions: impl IntoIterator<Item = Action>) -> Self {
        let mut wire = Wire::upgrade(db.connect());
        let count = actions.into_iter().zip(0..).map(|(action, id)| wire.send(id, action)).count();
        Self(wire, count)
    }

    /// Returns once they all wait for a reservation.
    fn blocked(db: &Db, actions: impl IntoIterator<Item = Action>) -> Self {
        let before = db.metric("reservation_waits_total");
        let crowd = Self::send(db, actions);
        let expected = before + crowd.1 as u64;
        eventually("they all wait", || db.metric("reservation_waits_total") >= expected);
        crowd
    }

    fn replies(mut self) -> Vec<tinedb_proto::Result<Reply>> {
        (0..self.1).map(|_| self.0.receive().1).collect()
    }

    fn succeed(self) -> Vec<Reply> {
        self.replies().into_iter().map(Result::unwrap).collect()
    }
}

/// A long transaction that has reserved a key.
pub struct Holder {
    connection: Connection,
    id: u64,
}

impl Holder {
    /// Makes a transaction lose to a put of `key`, so that it reserves `key` and runs `then`. The put
    /// has to fall into its first attempt, which is made longer until that has happened.
    pub fn reserve(db: &Db, key: &str, then: &str) -> Self {
        for nap_ms in (0..8).map(|round| 100 << round) {
            db.put(key, 0);
            let body = format!(
                "kv.delete('{key}:unused') \
                 if kv.get('{key}') == 0 then txn.sleep({nap_ms}) else {then} end"
            );
            let earlier = long_ids(db);
            let connection = db.start(json!({"ops": [eval(&body)]}));
            let patience = Instant::now() + Duration::from_millis(4 * nap_ms);
            std::thread::sleep(Duration::from_millis(nap_ms / 2));
            while Instant::now() < patience {
                let waits = db.metric("reservation_waits_total");
                let probe = db.txn_with(json!({"ops": [put(key, 1)], "timeout_ms": 50}));
                if probe.status == 504 && db.metric("reservation_waits_total") > waits {
                    let id = long_ids(db).into_iter().find(|id| !earlier.contains(id)).unwrap();
                    return Self { connection, id };
                }
                std::thread::sleep(Duration::from_millis(10));
            }
            drop(connection);
            eventually("it has ended", || long_ids(db) == earlier);
        }
        panic!("no transaction came to reserve {key}");
    }

    pub fn cancel(mut self, db: &Db) {
        cancel(db, self.id);
        assert!(self.connection.receive().body.contains("cancelled"));
    }
}

fn long_ids(db: &Db) -> Vec<u64> {
    let listed = db.request("GET /v1/running", "").ok()["transactions"].take();
    listed.as_array().unwrap().iter().map(|txn| txn["id"].as_u64().unwrap()).collect()
}

/// Open transactions that have each put `key`, and the requests that commit them.
fn commits_of(db: &Db, key: &str, count: usize) -> Vec<Action> {
    let begun = Crowd::send(db, vec![Action::Begin(Options::new()); count]).succeed();
    let ids = begun.iter().map(|reply| match reply {
        Reply::Begun(id) => id.clone(),
        other => panic!("{other:?}"),
    });
    let Action::Txn { ops, .. } = txn(json!([put(key, 1)])) else { unreachable!() };
    Crowd::send(db, ids.clone().map(|id| Action::Ops { id, ops: ops.clone() })).succeed();
    ids.map(|id| Action::Commit { id }).collect()
}

#[test]
fn a_failed_call_names_the_reservation_that_it_waited_for() {
    let db = server(|_| {});
    let holder = Holder::reserve(&db, "hot", FOR_EVER);
    let probe = db.request("GET /v1/calls", "").ok()["failed"][0].take();
    assert!(probe["waited"]["reservation_ms"].as_f64().unwrap() > 0.0, "{probe}");
    holder.cancel(&db);
}

#[test]
fn only_the_writers_of_a_reserved_key_wait() {
    let folder = tempfile::tempdir().unwrap();
    for data_dir in [None, Some(folder.path().into())] {
        let db = server(|config| (config.data_dir, config.fsync) = (data_dir, Fsync::Never));
        let commits = commits_of(&db, "hot", 500);
        let holder = Holder::reserve(&db, "hot", FOR_EVER);
        // Each kind outnumbers the threads that could run it.
        let crowds = [
            Crowd::blocked(&db, vec![put_action("hot"); 2000]),
            Crowd::blocked(&db, vec![Action::Delete { key: "hot".into() }; 500]),
            Crowd::blocked(&db, vec![txn(json!([put("hot", 1), add("short", 1)])); 100]),
            Crowd::blocked(&db, commits),
            Crowd::blocked(
                &db,
                vec![txn(json!([fork("f", json!([put("hot", 1), add("long", 1)]))])); 20],
            ),
        ];

        assert_eq!(db.get("hot"), 1);
        let read_only =
            json!({"ops": [fork("f", json!([get("hot")])), join("f")], "read_only": true});
        assert_eq!(db.txn_with(read_only).results(), json!([null, [1]]));
        db.put("cold", 1);
        db.load("m", "return { one = function() return 1 end }");
        db.txn(json!([fork("f", json!([add("cold", 1)]))])).ok();
        let open = db.begin();
        open.ops(json!([add("cold", 1)])).ok();
        open.commit().ok();
        assert_eq!(db.contents(), json!({"cold": 3, "hot": 1}));

        holder.cancel(&db);
        crowds.into_iter().for_each(|crowd| _ = crowd.succeed());
        assert_eq!((db.get("short"), db.get("long")), (json!(100), json!(20)));
        assert_eq!((db.metric("open_transactions"), long_ids(&db)), (0, vec![]));
    }
}

#[test]
fn a_wait_for_a_reservation_ends_at_the_time_limit() {
    let db = server(|_| {});
    let holder = Holder::reserve(&db, "hot", FOR_EVER);
    let patient = Crowd::blocked(&db, vec![put_action("hot"); 2000]);

    let writes = json!([put("hot", 2), put("other", 2)]);
    for ops in [writes.clone(), json!([fork("f", writes.clone())])] {
        let Action::Txn { ops, options } = txn(ops) else { unreachable!() };
        let hasty = Action::Txn { ops, options: options.timeout(Duration::from_millis(200)) };
        for reply in Crowd::send(&db, vec![hasty; 500]).replies() {
            assert_eq!(reply.unwrap_err().code, ErrorCode::Timeout);
        }
    }
    let open = db.begin_with(r#"{"timeout_ms": 2000}"#);
    open.ops(writes).ok();
    open.commit().error(504, "timeout", "");

    holder.cancel(&db);
    patient.succeed();
    assert_eq!((db.contents(), db.metric("open_transactions")), (json!({"hot": 1}), 0));
}

#[test]
fn a_parked_transaction_that_is_cancelled_frees_its_reservation() {
    let db = server(|_| {});
    let _oldest = Holder::reserve(&db, "a", FOR_EVER);
    let parked = Holder::reserve(&db, "b", "kv.put('a', 2)");
    let crowd = Crowd::blocked(&db, vec![put_action("b"); 1000]);
    parked.cancel(&db);
    crowd.succeed();
    assert_eq!(db.contents(), json!({"a": 1, "b": 1}));
}

#[test]
fn a_reserving_transaction_waits_for_no_younger_one_and_for_no_worker() {
    let db = server(|_| {});
    let oldest = Holder::reserve(&db, "a", FOR_EVER);
    let mut middle = Holder::reserve(&db, "b", "kv.put('a', 2) kv.put('c', 2)");
    let _youngest = Holder::reserve(&db, "c", FOR_EVER);
    let crowd = Crowd::blocked(&db, vec![put_action("b"); 2000]);
    let _next_in_the_queue = [db.hold_worker(), db.hold_worker()];

    oldest.cancel(&db);
    middle.connection.receive().ok();
    crowd.succeed();
    assert_eq!((db.get("a"), db.get("c")), (json!(2), json!(2)));
}

#[test]
fn long_transactions_wait_for_a_worker_in_order_and_nothing_else_does() {
    let db = server(|config| (config.workers, config.max_queued_txns) = (1, 2004));
    let held = db.hold_worker();
    db.await_metric("running_transactions", 1);
    let long = json!([fork("f", json!([])), add("place", 1)]);
    let first = [1, 2, 3, 4].map(|place| {
        let connection = db.start(json!({"ops": long}));
        db.await_metric("queued_transactions", place);
        (connection, place)
    });
    let crowd = Crowd::send(&db, vec![txn(long.clone()); 2000]);
    db.await_metric("queued_transactions", 2004);
    db.txn(long).error(503, "overloaded", "--max-queued-txns");

    assert_eq!(db.txn(json!([add("n", 1), eval("return 2")])).results(), json!([1, 2]));
    // A join runs its future itself.
    let joined = db.begin().ops(json!([fork("f", json!([get("n")])), join("f")]));
    assert_eq!(joined.results(), json!([null, [1]]));

    drop(held);
    for (mut connection, place) in first {
        assert_eq!(connection.receive().results(), json!([null, place]));
    }
    crowd.succeed();
}

#[test]
fn the_joiners_of_a_running_detached_future_hold_no_worker() {
    let db = server(|_| {});
    let (handle, run_ahead) = detach_slow(&db);
    let hasty = json!({"ops": [call("m.join", json!([handle]))], "timeout_ms": 200});
    db.txn_with(hasty).error(504, "timeout", "");

    let mut joiners = Crowd::send(&db, vec![txn(json!([call("m.join", json!([handle]))])); 2000]);
    // The answer to this shows that the server has started them all.
    joiners.0.send(u64::MAX, Action::Get { key: "n".into() });
    assert_eq!(joiners.0.receive(), (u64::MAX, Ok(Reply::Value(None))));
    db.txn(json!([fork("f", json!([put("go", true)]))])).ok();
    cancel(&db, run_ahead);
    joiners.succeed();
    assert_eq!(db.get("n"), 1);
}

/// `m.slow` runs for ever unless it finds `go`. Gives its handle once its run ahead has started, and
/// the id of that run.
fn detach_slow(db: &Db) -> (Value, u64) {
    let source = "local m = {} \
        function m.slow() if not kv.get('go') then txn.sleep(600000) end return kv.add('n', 1) end \
        function m.join(handle) return txn.join(handle) end \
        function m.count_and_join(key, handle) print(kv.add(key, 1)) return txn.join(handle) end \
        return m";
    db.load("m", source);
    let earlier = long_ids(db);
    let detach = json!([{"op": "detach", "function": "m.slow", "args": []}]);
    let handle = db.txn(detach).results()[0].take();
    db.await_metric("running_transactions", earlier.len() as u64 + 1);
    (handle, long_ids(db).into_iter().find(|id| !earlier.contains(id)).unwrap())
}

fn cancel(db: &Db, id: u64) {
    db.request(&format!("POST /v1/running/{id}/cancel"), "").done();
}

#[test]
fn long_joiners_of_a_running_detached_future_hold_no_worker() {
    for ordering in ["strong", "weak"] {
        let db = server(|_| {});
        let (handle, run_ahead) = detach_slow(&db);
        let joining = call("m.join", json!([handle]));
        let after_a_fork = json!([fork("f", json!([add("forks", 1)])), joining]);
        let in_a_fork = json!([fork("f", json!([add("forks", 1), joining])), join("f")]);
        let hasty = json!({"ops": in_a_fork, "ordering": ordering, "timeout_ms": 200});
        db.txn_with(hasty).error(504, "timeout", "");

        let bodies = [after_a_fork, in_a_fork].map(|ops| json!({"ops": ops, "ordering": ordering}));
        let mut joiners: Vec<_> = (0..40).map(|at| db.start(bodies[at % 2].clone())).collect();
        eventually("they are all long", || long_ids(&db).len() == 41);
        // This queues behind them, for the one worker that is left.
        let other = json!({"ops": [fork("f", json!([put("go", true)]))], "timeout_ms": 20_000});
        db.txn_with(other).ok();

        cancel(&db, run_ahead);
        for joiner in &mut joiners {
            let reply = joiner.receive().ok();
            assert!(reply["results"][1] == 1 || reply["results"][1][1] == 1, "{reply}");
        }
        assert_eq!((db.get("n"), db.get("forks")), (json!(1), json!(40)));
    }
}

#[test]
fn open_joiners_of_a_running_detached_future_hold_no_thread() {
    let db = server(|_| {});
    let (handle, run_ahead) = detach_slow(&db);
    let by_op = json!({"op": "join", "handle": handle});
    db.begin_with(r#"{"timeout_ms": 300}"#).ops(json!([by_op])).error(504, "timeout", "");
    db.put("go", true);

    let by_call = call("m.count_and_join", json!(["own", handle]));
    let mut printer = db.connect();
    printer.send(&db.begin().line("ops"), &[], json!({"ops": [by_call]}).to_string());
    // Each kind outnumbers the threads that could run it.
    let begun = Crowd::send(&db, vec![Action::Begin(Options::new()); 800]).succeed();
    let steps = begun.into_iter().zip([by_op, by_call].into_iter().cycle()).map(|(begun, last)| {
        let ops = json!([fork("f", json!([])), add("own", 1), last, get("own")]);
        let (Reply::Begun(id), Action::Txn { ops, .. }) = (begun, txn(ops)) else { unreachable!() };
        Action::Ops { id, ops }
    });
    let mut joiners = Crowd::send(&db, steps);
    // The answer to this shows that the server has started them all, and has finished none.
    joiners.0.send(u64::MAX, Action::Get { key: "n".into() });
    assert_eq!(joiners.0.receive(), (u64::MAX, Ok(Reply::Value(None))));
    let other = db.begin_with(r#"{"timeout_ms": 20000}"#);
    other.ops(json!([add("other", 1)])).ok();
    other.commit().ok();

    cancel(&db, run_ahead);
    for _ in 0..800 {
        let (id, reply) = joiners.0.receive();
        let Ok(Reply::Results(results)) = reply else { panic!("{reply:?}") };
        let results: Vec<_> = results[1..].iter().map(|result| result.as_u64().unwrap()).collect();
        assert_eq!(results, [1, 1, 1 + id % 2]);
    }
    assert_eq!(printer.receive().ok()["output"], json!(["1"]));
}

#[test]
fn a_join_that_only_speculative_code_makes_holds_nobody_up() {
    let db = server(|config| config.workers = 3);
    let (handle, _) = detach_slow(&db);
    db.put("handle", handle);
    let clear = fork("f", json!([eval("txn.sleep(50) kv.delete('handle')")]));
    let take = eval("local handle = kv.get('handle') return handle ~= nil and txn.join(handle)");
    let body = json!({"ops": [clear, take], "timeout_ms": 20_000});
    assert_eq!(db.txn_with(body).results(), json!([null, false]));
}

#[test]
fn a_reader_does_not_wait_for_a_detached_future_that_it_cannot_join() {
    let db = server(|_| {});
    let (handle, _) = detach_slow(&db);
    let ops = json!([call("m.join", json!([handle]))]);
    let body = json!({"ops": ops, "read_only": true, "timeout_ms": 20_000});
    db.txn_with(body).error(400, "bad_request", "read_only");
}
