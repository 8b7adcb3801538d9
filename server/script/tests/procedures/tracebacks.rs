//! The calls that led to an error.

use crate::fixture::{Fixture, main_of, with_functions};

const FUNCTIONS: &str = "local function inner() error('boom') end
    function M.part() inner() end
    function M.refuse() txn.abort('no') end
    function M.relay() txn.fork(M.part):join() end
";

fn traceback(source: &str) -> Vec<String> {
    Fixture::new().fail(source).traceback().iter().map(|frame| frame.to_string()).collect()
}

#[test]
fn it_goes_from_the_innermost_call_outwards_and_across_forks() {
    let part = ["m:1 in inner", "m:2 in part"];
    for (body, expected) in [
        ("M.part()", [&part[..], &["m:5 in main"]].concat()),
        ("M.refuse()", vec!["m:3 in refuse", "m:5 in main"]),
        ("local f = txn.fork(M.part)\nf:join()", [&part[..], &["m:6 in main"]].concat()),
        ("txn.map(M.relay, { 1 })", [&part[..], &["m:4 in relay", "m:5 in main"]].concat()),
        ("txn.join_any({ txn.fork(M.part) })", [&part[..], &["m:5 in main"]].concat()),
        ("txn.join(txn.detach(M.part))", [&part[..], &["m:5 in main"]].concat()),
        ("txn.fork(M.part)", part.to_vec()),
        (
            "table.sort({ 1, 2 }, function()\nkv.get() end)",
            vec!["m:6 in anonymous function", "m:5 in main"],
        ),
    ] {
        assert_eq!(traceback(&with_functions(FUNCTIONS, body)), expected, "in {body}");
    }
    assert_eq!(
        traceback("local function f() error() end\nf()"),
        ["m:1 in f", "m:2 in top-level code"]
    );
}

#[test]
fn an_error_that_is_raised_again_keeps_its_traceback() {
    for catch in ["pcall", "txn.try"] {
        let body = format!("local _, failure = {catch}(M.relay)\nerror(failure)");
        let expected = ["m:1 in inner", "m:2 in part", "m:4 in relay", "m:5 in main"];
        assert_eq!(traceback(&with_functions(FUNCTIONS, &body)), expected, "with {catch}");
    }
}

#[test]
fn it_is_bounded() {
    let frames = traceback(&main_of("local function f() f() end f()"));
    assert_eq!((frames.len(), &frames[99][..], &frames[100][..]), (101, "m:1 in f", "… and more"));
    let nested = "function M.f(n) if n == 0 then error() end txn.fork(M.f, n - 1):join() end";
    assert_eq!(traceback(&with_functions(nested, "M.f(150)")).len(), 101);
}
