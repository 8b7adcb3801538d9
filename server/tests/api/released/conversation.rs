//! The requests of the recording: every action, operation, option and type of value of the release.

use serde_json::json;
use tinedb_proto::json::decode_txn;
use tinedb_proto::{Action, Limits, Op, Options, Ordering, Reply, Request, Result, Scan, Text};
use tinedb_proto::{TuningSetting, Value};

use crate::fixture::{add, call, eval, fork, put};
use crate::wire::txn;

pub const MAX_VALUE_BYTES: usize = 400;

const MODULE: &str = "local m = {}
function m.bump(by) return kv.add('bumped', by) end
function m.refuse() txn.abort({ missing = 3 }) end
function m.crash() error('broken') end
function m.crash_in_a_future() return txn.fork(m.crash):join() end
function m.rounded() return 9007199254740993 end
return m";

/// Sends a request, and gives its reply.
type Exchange<'a> = &'a mut dyn FnMut(Request) -> Result<Reply>;

pub fn hold(exchange: Exchange) {
    keys(exchange);
    modules(exchange);
    transactions(exchange);
    failures(exchange);
    open_transactions(exchange);
    bulk_transactions(exchange);
    idempotency(exchange);
    tuning(exchange);
}

fn send(exchange: Exchange, actions: impl IntoIterator<Item = Action>) {
    actions.into_iter().for_each(|action| drop(exchange(action.into())));
}

fn begin(exchange: Exchange, action: Action) -> Text {
    let Ok(Reply::Begun(id)) = exchange(action.into()) else { panic!("no transaction began") };
    id
}

fn ops_in(id: &Text, ops: serde_json::Value) -> Action {
    let Action::Txn { ops, .. } = txn(ops) else { unreachable!() };
    Action::Ops { id: id.clone(), ops }
}

fn txn_with(body: serde_json::Value) -> Action {
    let (ops, options) = decode_txn(body.to_string().as_bytes(), &Limits::default()).unwrap();
    Action::Txn { ops, options }
}

fn keys(exchange: Exchange) {
    let scalars = [true.into(), i64::MIN.into(), u64::MAX.into(), Value::Float(-0.5), Value::Null];
    let document = Value::object([
        ("scalars", scalars.into_iter().collect()),
        ("ł/😀", Value::from("text\n".repeat(51))),
    ]);
    let numbers = [("a:1", -1_i64), ("a:2", 300), ("a:3", 70_000), ("a:4", 5_000_000_000)];
    send(exchange, numbers.map(|(key, n)| Action::Put { key: key.into(), value: n.into() }));
    let actions = [
        Action::Put { key: "document".into(), value: document },
        Action::Get { key: "document".into() },
        Action::Delete { key: "document".into() },
        Action::Get { key: "document".into() },
        Action::Scan(Scan::all().into()),
        Action::Scan(Scan::prefix("a:").limit(2).into()),
        Action::Scan(Scan::all().start("a:2").end("a:4").limit(1).reverse(true).into()),
    ];
    send(exchange, actions);
}

fn modules(exchange: Exchange) {
    let actions = [
        Action::PutModule { name: "m".into(), source: MODULE.into() },
        Action::PutModule { name: "gone".into(), source: "return { f = function() end }".into() },
        Action::GetModule { name: "gone".into() },
        Action::DeleteModule { name: "gone".into() },
        Action::GetModule { name: "gone".into() },
        Action::ListModules,
    ];
    send(exchange, actions);
}

fn transactions(exchange: Exchange) {
    let every_operation = json!([
        put("t", 1),
        add("t", 2),
        {"op": "check", "key": "t", "equals": 3, "exists": true, "min": 2, "max": 3.5},
        {"op": "get", "key": "t"},
        {"op": "delete", "key": "t"},
        {"op": "scan", "prefix": "a:", "start": "a:2", "end": "a:4", "limit": 5, "reverse": true},
        call("m.bump", json!([10])),
        eval("return { kv.get('a:2'), 'text' }"),
        fork("f", json!([add("forked", 1)])),
        {"op": "join", "id": "f"},
        {"op": "try", "ops": [add("tried", 1)]},
    ]);
    let with_options = json!({
        "ops": [{"op": "get", "key": "a:1"}],
        "ordering": "weak",
        "read_only": true,
        "timeout_ms": 60_000,
    });
    send(exchange, [txn(every_operation), txn_with(with_options)]);

    let detach = txn(json!([{"op": "detach", "function": "m.bump", "args": [5]}]));
    let Ok(Reply::Txn(detached)) = exchange(detach.into()) else { panic!("nothing was detached") };
    let ops = [Op::JoinDetached { handle: detached.results[0].as_str().unwrap().into() }].into();
    send(exchange, [Action::Txn { ops, options: Options::new() }]);
}

fn failures(exchange: Exchange) {
    let actions = [
        Action::Put { key: "null".into(), value: Value::Null },
        Action::Put { key: "large".into(), value: "x".repeat(MAX_VALUE_BYTES + 1).into() },
        txn(json!([put("t", 1), {"op": "check", "key": "t", "exists": false}])),
        txn(json!([put("t", "text"), add("t", 1)])),
        txn(json!([call("m.absent", json!([]))])),
        txn(json!([call("m.refuse", json!([]))])),
        txn(json!([call("m.crash", json!([]))])),
        txn(json!([fork("f", json!([call("m.crash_in_a_future", json!([]))]))])),
        txn_with(json!({"ops": [eval("while true do end")], "timeout_ms": 10})),
    ];
    send(exchange, actions);
}

fn open_transactions(exchange: Exchange) {
    let id = begin(exchange, Action::Begin(Options::new().ordering(Ordering::Weak)));
    let actions = [
        ops_in(&id, json!([add("a:1", 2), {"op": "get", "key": "absent"}])),
        Action::ScanOpen { id: id.clone(), scan: Scan::prefix("a:").limit(1).into() },
        Action::Commit { id: id.clone() },
        ops_in(&id, json!([add("a:1", 1)])),
    ];
    send(exchange, actions);

    let id = begin(exchange, Action::Begin(Options::new()));
    send(exchange, [ops_in(&id, json!([eval("error('broken')")]))]);

    let id = begin(exchange, Action::Begin(Options::new()));
    send(exchange, [ops_in(&id, json!([put("undone", 1)])), Action::Rollback { id }]);

    let id = begin(exchange, Action::Begin(Options::new()));
    let read_and_write = ops_in(&id, json!([{"op": "get", "key": "a:1"}, put("a:1", 0)]));
    let rival = Action::Put { key: "a:1".into(), value: 7_i64.into() };
    send(exchange, [read_and_write, rival, Action::Commit { id }]);
}

fn bulk_transactions(exchange: Exchange) {
    let id = begin(exchange, Action::BeginBulk { read_only: false });
    let source = "return { one = function() return 1 end }".into();
    let actions = [
        ops_in(&id, json!([put("imported", 1)])),
        Action::WriteModule { id: id.clone(), name: "imported".into(), source },
        Action::Commit { id },
    ];
    send(exchange, actions);

    let id = begin(exchange, Action::BeginBulk { read_only: true });
    let actions = [
        Action::ScanOpen { id: id.clone(), scan: Scan::all().into() },
        Action::ReadModules { id: id.clone(), start: "".into() },
        Action::Rollback { id },
    ];
    send(exchange, actions);
}

fn idempotency(exchange: Exchange) {
    let keyed = |by| Request::new(txn(json!([add("once", by)])), Some("key".into()));
    let forget = Action::Forget { idempotency_keys: ["key".into()].into() }.into();
    for request in [keyed(1), keyed(1), keyed(2), forget, keyed(2)] {
        drop(exchange(request));
    }
}

fn tuning(exchange: Exchange) {
    let actions = [
        Action::SetTuning(TuningSetting::Fixed { top_level: 1, futures_per_txn: 2 }),
        Action::GetTuning,
        Action::SetTuning(TuningSetting::Auto),
    ];
    send(exchange, actions);
}
