//! `--max-memory`.

use serde_json::json;
use tinedb_proto::ErrorCode::OutOfMemory;

use crate::fixture::{MIB, Process, delete, eval, eval_with, eventually, fork, get, put, text};
use crate::session::{Session, TRANSPORTS, Transport, assert_refused};

fn small_server() -> Process {
    Process::start("--max-memory 64MiB")
}

/// Stores values of 1 MiB until one is refused, and counts them.
fn fill(session: &mut Session) -> usize {
    let value = text(MIB);
    for count in 0..100 {
        if let reply @ Err(_) = session.ask(&format!("PUT /v1/kv/k{count}"), &value) {
            assert_refused(reply, OutOfMemory, "--max-memory");
            return count;
        }
    }
    panic!("100 MiB fitted");
}

#[track_caller]
fn await_nearly_empty(server: &Process) {
    eventually("the memory is free", || server.metric("memory_used_bytes") < 16 * MIB);
}

#[test]
fn at_the_limit_only_writes_fail_and_they_resume_after_deletes() {
    for transport in TRANSPORTS {
        let server = small_server();
        let mut session = server.session(transport);
        let count = fill(&mut session);
        assert!((56..64).contains(&count), "{count}");
        assert_eq!(server.metric("memory_limit_bytes"), 64 * MIB);
        assert!((60 * MIB..66 * MIB).contains(&server.metric("memory_used_bytes")));

        // These carry enough to be past the limit, whatever was left over.
        let value = "x".repeat(2 * MIB);
        let procedure = "local s = ('x'):rep(2^21) pcall(kv.put, 'new', s)";
        for write in [
            put("new", &*value),
            json!({"op": "try", "ops": [put("new", &*value)]}),
            fork("f", json!([put("new", &*value)])),
            eval(procedure),
            eval("txn.detach(M.main, ('x'):rep(2^21))"),
        ] {
            assert_refused(session.txn(json!([delete("k0"), write])), OutOfMemory, "--max-memory");
        }
        assert_eq!(server.metric("keys"), count);
        assert_eq!(session.ask("GET /v1/kv/k0", "").unwrap().as_str().unwrap().len(), MIB);

        for index in 0..count {
            session.ask(&format!("DELETE /v1/kv/k{index}"), "").unwrap();
        }
        await_nearly_empty(&server);
        assert!(fill(&mut session) >= 48);
    }
}

#[test]
fn past_the_limit_no_watch_waiter_or_live_procedure_is_taken_on() {
    let server = Process::start("--max-memory 1");
    let wait = json!({"ops": [{"op": "check", "key": "a", "exists": true, "wait": true}]});
    for (line, body) in [
        ("POST /v1/txn", wait.to_string()),
        ("GET /v1/live?function=m.f", String::new()),
        ("GET /v1/watch?key=a", String::new()),
    ] {
        let reply = server.connect().send(line, &[], body).receive();
        assert!(reply.body.contains("out_of_memory"), "{line}: {reply:?}");
    }
}

#[test]
fn past_the_limit_reads_and_deletes_work_in_every_form() {
    // Nothing fits, so no delete makes room for the next request.
    let server = Process::start("--max-memory 1");
    for transport in TRANSPORTS {
        let mut session = server.session(transport);
        assert_refused(session.ask("PUT /v1/kv/a", "1"), OutOfMemory, "--max-memory");
        assert_refused(session.ask("PUT /v1/modules/m", "return {}"), OutOfMemory, "--max-memory");
        let add = json!([{"op": "add", "key": "a", "by": 1}]);
        assert_refused(session.txn(add), OutOfMemory, "--max-memory");

        let ops = [
            get("a"),
            json!({"op": "scan"}),
            eval("return kv.get('a')"),
            delete("a"),
            eval("kv.delete('a')"),
            eval_with("M.drop = function(key) kv.delete(key) end", "txn.map(M.drop, { 'a', 'b' })"),
        ];
        for (index, op) in ops.into_iter().enumerate() {
            let (key, body) = (format!("{transport:?}{index}"), json!({"ops": [op]}).to_string());
            session.ask("POST /v1/txn", &body).unwrap();
            session.ask_keyed(Some(&key), "POST /v1/txn", &body).unwrap();
            let open = session.begin().unwrap();
            session.ask(&format!("{open}/ops"), &body).unwrap();
            session.ask_keyed(Some(&open), &format!("{open}/commit"), "").unwrap();
        }
        session.ask_keyed(Some("delete"), "DELETE /v1/kv/a", "").unwrap();
    }
}

#[test]
fn old_versions_and_uncommitted_writes_count() {
    let server = small_server();
    let mut session = server.session(Transport::Http);
    let large = json!({"ops": [eval("for i = 1, 40 do kv.put(`k{i}`, ('x'):rep(2^20)) end")]});
    let large = large.to_string();

    let writer = session.begin().unwrap();
    session.ask(&format!("{writer}/ops"), &large).unwrap();
    assert_refused(session.ask("POST /v1/txn", &large), OutOfMemory, "--max-memory");
    session.ask(&format!("{writer}/commit"), "").unwrap();

    let reader = session.begin().unwrap();
    session.txn(json!([eval("for i = 1, 40 do kv.delete(`k{i}`) end")])).unwrap();
    eventually("the collector has been", || server.metric("old_versions") == 40);
    assert_refused(session.ask("POST /v1/txn", &large), OutOfMemory, "--max-memory");
    session.ask(&format!("{reader}/rollback"), "").unwrap();
    await_nearly_empty(&server);
    session.ask("POST /v1/txn", &large).unwrap();
}

#[test]
fn nothing_transient_is_kept() {
    let server = small_server();
    let mut session = server.session(Transport::Http);
    let value = text(4 * MIB);
    for _ in 0..30 {
        eventually("an overwrite fits", || session.ask("PUT /v1/kv/a", &value).is_ok());
    }
    session.ask("DELETE /v1/kv/a", "").unwrap();

    let nest = "function M.nest(n)
        local garbage = ('x'):rep(4e6)
        if n > 0 then txn.fork(M.nest, n - 1):join() end
        return #garbage
      end";
    session.txn(json!([eval_with(nest, "M.nest(25)")])).unwrap();
    for index in 0..60 {
        session.txn(json!([eval(&format!("return #'{index}{}'", "x".repeat(300_000)))])).unwrap();
    }
    session.txn(json!([eval("for i = 1, 1e5 do kv.put(`k{i}`, i) end")])).unwrap();
    session.txn(json!([eval("for key in kv.scan({}) do kv.delete(key) end")])).unwrap();
    await_nearly_empty(&server);
}

#[test]
fn no_procedure_exhausts_memory() {
    let server = small_server();
    let mut session = server.session(Transport::Wire);
    let functions = "local long = ('x'):rep(4000)
      function M.idle() end
      function M.large() return ('x'):rep(1e6) end
      function M.nest() local held = ('x'):rep(3e7) txn.fork(M.nest):join() return #held end";
    for hog in [
        "for i = 1, 1e9 do kv.put(`k{i}`, long) end",
        "for i = 1, 1e9 do kv.delete(long .. i) end",
        "for i = 1, 1e9 do kv.get(long .. i) end",
        "for i = 1, 1e9 do txn.detach(M.idle, long) end",
        "local s = ('x'):rep(1e7) while true do txn.fork(M.idle, s) end",
        "while true do txn.fork(M.large) end",
        "M.nest()",
        "local _ = buffer.create(25e7)",
    ] {
        let reply =
            session.txn(json!([eval_with(functions, &format!("pcall(function() {hog} end)"))]));
        assert_refused(reply, OutOfMemory, "--max-memory");
        await_nearly_empty(&server);
    }
    assert_eq!(server.metric("keys"), 0);
    session.ask("PUT /v1/kv/a", "1").unwrap();
    server.assert_peak_below(512 * MIB);
}

#[test]
fn a_server_that_restarts_far_over_its_limit_can_be_read_and_emptied() {
    let folder = tempfile::tempdir().unwrap();
    let flags = format!("--data-dir {}", folder.path().display());
    let fill = eval("for i = 1, 140 do kv.put(`k{i}`, ('x'):rep(2^20)) end");
    Process::start(&flags).session(Transport::Wire).txn(json!([fill])).unwrap();

    let server = Process::start(&format!("{flags} --max-memory 8MiB"));
    assert!(server.log().contains("exceeds --max-memory 8MiB"), "{}", server.log());
    for transport in TRANSPORTS {
        let mut session = server.session(transport);
        for ops in [
            json!([put("a", 1)]),
            json!([eval("return 1")]),
            json!([{"op": "scan"}]),
            vec![get("a"); 1001].into(),
            vec![get(&"a".repeat(4000)); 20].into(),
        ] {
            assert_refused(session.txn(ops), OutOfMemory, "--max-memory");
        }
        assert_eq!(session.ask("GET /v1/kv", "").unwrap()["next"], "k10");
    }
    let mut session = server.session(Transport::Wire);
    session.txn((1..=140).map(|index| delete(&format!("k{index}"))).collect()).unwrap();
    eventually("a write fits", || session.ask("PUT /v1/kv/a", "1").is_ok());
}

#[test]
fn what_fitted_before_a_restart_fits_after_it() {
    let folder = tempfile::tempdir().unwrap();
    let flags = format!("--data-dir {} --fsync never --max-memory 64MiB", folder.path().display());
    let server = Process::start(&flags);
    let mut session = server.session(Transport::Wire);
    let mut read_with_key = |name: String, op| {
        session.ask_keyed(Some(&name), "POST /v1/txn", &json!({"ops": [op]}).to_string()).unwrap()
    };
    // Each of the four would take another 15 MB if its parts were copied.
    read_with_key("one".into(), put("one", "x".repeat(500_000)));
    (0..30).for_each(|index| _ = read_with_key(format!("again{index}"), get("one")));
    for index in 0..30 {
        let key = format!("k{index}");
        read_with_key(format!("put{index}"), put(&key, format!("{index:0>50}").repeat(10_000)));
        read_with_key(key.clone(), json!({"op": "scan", "start": key, "limit": 1}));
    }
    let source = format!("return {{ f = function() end }} -- {}", "x".repeat(500_000));
    session.ask("PUT /v1/modules/m", &source).unwrap();
    session.txn(vec![json!({"op": "detach", "function": "m.f"}); 30].into()).unwrap();
    session.txn(json!([eval("kv.put('grid', table.create(1200, table.create(500, 1)))")])).unwrap();
    let before = server.metric("memory_used_bytes");
    drop(server);

    let server = Process::start(&flags);
    let after = server.metric("memory_used_bytes");
    assert!(after < before + 4 * MIB, "{before} bytes became {after}");
    let read = server.session(Transport::Wire).txn(json!([get("k7")])).unwrap();
    assert!(read[0] == format!("{:0>50}", 7).repeat(10_000));
}
