//! Every limit, over both transports: the error names it, nothing is written, the server goes on.

use serde_json::{Value, json};
use tinedb_proto::ErrorCode::{
    self, BadRequest, LimitExceeded, NotFound, Overloaded, Timeout, TxnExpired,
};

use crate::fixture::{Process, eval, eval_with, eventually, fork, get, put, text};
use crate::session::{TRANSPORTS, assert_refused};

const FLAGS: &str = "--max-request-size 100KiB --max-reply-size 3000 --max-value-size 2000 \
    --max-operations 50 --max-futures 5 --max-future-depth 3 --max-module-size 500 \
    --max-procedure-memory 8MiB";

fn cases() -> Vec<(Value, ErrorCode, [&'static str; 2])> {
    let long = |bytes| "x".repeat(bytes);
    let tries = (0..25).fold(get("a"), |op, _| json!({"op": "try", "ops": [op]}));
    let forks = (0..6).map(|n| fork(&n.to_string(), json!([put("a", 1)]))).collect();
    let idle = "function M.idle() end";
    let exceeded = [
        (json!([put("a", long(200_000))]), ["102400 bytes", "--max-request-size"]),
        (json!([put("a", long(1900)), get("a"), get("a")]), ["3000 bytes", "--max-reply-size"]),
        (json!([eval("return ('x'):rep(3001)")]), ["3000 bytes", "--max-reply-size"]),
        (json!([put("a", long(2001))]), ["2000 bytes", "--max-value-size"]),
        (json!([eval("kv.put('a', ('x'):rep(2001))")]), ["2000 bytes", "--max-value-size"]),
        (json!([put("a", (0..65).fold(json!(1), |it, _| json!([it])))]), ["64 levels", "fixed"]),
        (
            json!([eval("local t = {} for _ = 1, 64 do t = { t } end kv.put('a', t)")]),
            ["64 levels", "fixed"],
        ),
        (vec![put("a", 1); 50].into(), ["50 operations", "--max-operations"]),
        (json!([tries]), ["24 levels", "fixed"]),
        (forks, ["5 futures", "--max-futures"]),
        (
            json!([eval_with(idle, "for _ = 1, 6 do txn.fork(M.idle) end")]),
            ["5 futures", "--max-futures"],
        ),
        (json!([eval("txn.fork(M.main):join()")]), ["3 levels", "--max-future-depth"]),
        (json!([eval(&format!("-- {}\n", long(500)))]), ["500 bytes", "--max-module-size"]),
        (json!([eval("table.create(1e7, 0)")]), ["8 MiB", "--max-procedure-memory"]),
    ];
    let mut cases = Vec::from(exceeded.map(|(ops, words)| (ops, LimitExceeded, words)));
    cases.push((json!([put(&long(4097), 1)]), BadRequest, ["4096", "key"]));
    cases
}

#[test]
fn every_limit_on_a_request_is_named_and_writes_nothing() {
    let server = Process::start(FLAGS);
    for transport in TRANSPORTS {
        let mut session = server.session(transport);
        for (mut ops, code, [limit, flag]) in cases() {
            ops.as_array_mut().unwrap().insert(0, put("first", 1));
            let body = json!({"ops": ops}).to_string();
            let open = session.begin().unwrap();
            for line in ["POST /v1/txn", &format!("{open}/ops")] {
                let reply = session.ask(line, &body);
                assert_refused(reply.clone(), code, limit);
                assert_refused(reply, code, flag);
            }
        }
        assert_refused(session.ask("PUT /v1/kv/a", &text(2001)), LimitExceeded, "--max-value-size");
        let module = session.ask("PUT /v1/modules/m", &text(500));
        assert_refused(module, LimitExceeded, "--max-module-size");
        assert_eq!(session.ask("GET /v1/kv", "").unwrap()["items"], json!([]));
    }
}

#[test]
fn every_limit_on_time_is_named_and_writes_nothing() {
    let brief = Process::start("--txn-timeout 100ms");
    let forgetful =
        Process::start("--idle-timeout 50ms --idempotency-ttl 50ms --detached-ttl 50ms");
    for transport in TRANSPORTS {
        let mut session = brief.session(transport);
        let endless = json!([put("a", 1), eval("while true do end")]);
        assert_refused(session.txn(endless), Timeout, "--txn-timeout");
        assert_eq!(brief.metric("keys"), 0);

        let mut session = forgetful.session(transport);
        let open = session.begin().unwrap();
        let handle = session.txn(json!([eval("return txn.detach(M.main)")])).unwrap()[0].take();
        session.ask_keyed(Some("key"), "DELETE /v1/kv/a", "").unwrap();
        for gauge in ["open_transactions", "idempotency_records", "detached_futures"] {
            eventually(gauge, || forgetful.metric(gauge) == 0);
        }
        assert_refused(session.ask(&format!("{open}/commit"), ""), TxnExpired, "--idle-timeout");
        let join = json!([{"op": "join", "handle": handle}]);
        assert_refused(session.txn(join), NotFound, "--detached-ttl");
    }
}

#[test]
fn too_many_open_transactions_are_refused() {
    let server = Process::start("--max-open-txns 1");
    for transport in TRANSPORTS {
        let mut session = server.session(transport);
        let open = session.begin().unwrap();
        assert_refused(session.begin(), Overloaded, "--max-open-txns");
        session.ask(&format!("{open}/rollback"), "").unwrap();
    }
}
