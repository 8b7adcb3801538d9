//! What an error carries, wherever it travels.

use tinedb_proto::ErrorCode::{Aborted, Internal, ProcedureError, StorageFailed, WrongType};
use tinedb_script::to_proto_error;

use crate::fixture::{Fixture, assert_error, json, main_of, with_functions};

#[test]
fn messages_name_the_module_and_line_once() {
    let fixture = Fixture::new();
    for (body, message) in [
        ("\nerror('boom')", "m:2: boom"),
        ("\n\nerror('bare', 0)", "m:3: bare"),
        ("\nlocal t = nil\nreturn t.x", "m:3: attempt to index nil with 'x'"),
        ("for _, v in\n{ 1 }\ndo\nassert(false)\nend", "m:4: assertion failed!"),
        ("error()", "m:1: an error was raised with no message"),
        ("error({ message = 'mine', n = 1 })", "m:1: mine"),
        ("error(M.main)", "m:1: a function was raised as an error"),
        (r"error('\xff')", "m:1: \u{fffd}"),
    ] {
        let error = fixture.fail(&main_of(body));
        assert_eq!((error.code, error.message.as_str()), (ProcedureError, message));
    }
    assert_eq!(fixture.fail(&main_of("error({ n = 1 })")).value, Some(json(r#"{"n":1}"#)));
    assert!(fixture.fail(&main_of("error(('x'):rep(1e6))")).message.len() < 5000);
}

#[test]
fn abort_undoes_everything_and_carries_its_value() {
    let fixture = Fixture::new();
    let error = fixture.fail(&main_of("kv.put('k', 1)\ntxn.abort({ short = 5 })"));
    assert_error(&error, Aborted, "m:2: aborted");
    assert_eq!(error.value, Some(json(r#"{"short":5}"#)));
    assert_eq!(fixture.get("k"), "null");
    assert_error(&fixture.fail(&main_of("txn.abort('sold out')")), Aborted, "sold out");
    assert_eq!(fixture.fail(&main_of("txn.abort()")).value, None);
    assert_eq!(fixture.fail(&main_of("txn.abort(false)")).value, Some(json("false")));
}

#[test]
fn code_message_and_value_survive_every_route() {
    let fixture = Fixture::new();
    let functions = "function M.fail() txn.abort(kv.get('why')) end function M.relay() txn.fork(M.fail):join() end\n";
    fixture.put("why", "[1.0,[],9007199254740993]");
    let direct = fixture.fail(&with_functions(functions, "M.fail()"));
    assert_eq!(direct.value, fixture.store.get("why"));
    for body in [
        "txn.fork(M.fail)",
        "txn.fork(M.relay):join()",
        "txn.map(M.fail, { 1, 2 })",
        "txn.join_any({ txn.fork(M.fail) })",
        "local _, failure = pcall(M.fail) error(failure)",
        "local _, failure = xpcall(M.relay, function(failure) return failure end) error(failure, 2)",
        "local _, failure = txn.try(M.relay) error(failure)",
        "assert(txn.try(M.fail))",
        "table.sort({ 1, 2 }, M.fail)",
    ] {
        assert_eq!(fixture.fail(&with_functions(functions, body)), direct, "in {body}");
    }
}

#[test]
fn a_caught_error_can_be_read_printed_and_returned_but_not_forged() {
    let fixture = Fixture::new();
    fixture.assert_results(&[
        ("local _, e = pcall(txn.abort, 'no') return { e.code, e.message, e.value, tostring(e), '> ' .. e }",
         r#"["aborted","m:1: aborted: no","no","aborted: m:1: aborted: no","> aborted: m:1: aborted: no"]"#),
        ("local _, e = txn.try(error, 'plain') return e", r#"{"code":"procedure_error","message":"m:1: plain"}"#),
        ("local _, e = pcall(error, 'plain') return e", "\"plain\""),
    ]);
    fixture.put("text", "\"\"");
    fixture.assert_errors(
        WrongType,
        &[("local _, e = pcall(kv.add, 'text', 1) error(e)", "m:1: cannot add")],
    );
    fixture.assert_errors(
        ProcedureError,
        &[
            ("error({ code = 'timeout', message = 'forged' })", "forged"),
            ("local _, e = pcall(txn.abort) e.code = 'timeout'", "readonly"),
            ("local _, e = pcall(txn.abort) setmetatable({}, getmetatable(e))", "got string"),
        ],
    );
}

#[test]
fn a_panic_cannot_be_caught_and_spoils_nothing() {
    let fixture = Fixture::with(1, |_| {});
    for body in [
        "txn.join('panic')",
        "pcall(txn.join, 'panic')",
        "pcall(txn.try, function() txn.join('panic') end)",
    ] {
        let source = with_functions(
            &format!("function M.part() leak = 1 kv.put('k', 1) {body} end"),
            "txn.fork(M.part):join()",
        );
        assert_error(&fixture.fail(&source), Internal, "panicked");
        fixture.assert_results(&[("return leak == nil and kv.get('k') == nil", "true")]);
    }
}

#[test]
fn a_failing_log_is_storage_failed() {
    assert_eq!(to_proto_error(&tinedb_stm::Error::Unwritable).code, StorageFailed);
}
