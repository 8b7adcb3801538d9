//! The commands for modules and procedures, and those that watch them run.

use serde_json::{Value, json};

use crate::BANK;
use crate::binary::Shell;

#[test]
fn several_modules_are_loaded_listed_shown_and_removed() {
    let shell = Shell::new();
    shell.write("bank.luau", BANK);
    shell.write("one.luau", "return { f = function() return 1 end }");
    shell.write("broken.luau", "return {");
    shell.run("load bank.luau missing.luau").failed_with(&["missing.luau"]);
    shell.run("load bank.luau ./bank.luau").failed_with(&["two files", "`bank`"]);
    shell.run("load broken.luau bank.luau").failed_with(&["broken.luau"]);
    assert_eq!(shell.run("modules").json(), json!({ "modules": [] }));

    let loaded = shell.run("load bank.luau one.luau");
    assert_eq!(loaded.text().lines().last(), Some(r#"{"functions":["f"],"module":"one"}"#));
    assert_eq!(shell.run("modules show bank").text(), BANK);
    Shell::new().run(&format!("modules remove bank --url {}", shell.server.url())).json();
    let listed = json!({ "modules": [{ "name": "one", "functions": ["f"] }] });
    assert_eq!(shell.run("modules").json(), listed);
    shell.run("modules show bank").failed_with(&["not_found"]);
}

#[test]
fn eval_takes_an_expression_statements_or_a_module() {
    let shell = Shell::new();
    for (source, result) in [
        ("1 + 1 -- two", json!(2)),
        ("kv.put('main', { main = 1 }) kv.put('b', ...)", json!(null)),
        ("-- a comment\nreturn kv.get('main')", json!({ "main": 1 })),
        ("local domain = kv.get('b') return domain", json!("alice")),
        ("return { main = function(name) return name end }", json!("alice")),
        (
            "local m = {} function m.f() return 3 end function m.main() return txn.fork(m.f):join() end return m",
            json!(3),
        ),
    ] {
        let output = shell.command("eval").args([source, "alice"]).output().unwrap();
        assert_eq!(
            serde_json::from_slice::<Value>(&output.stdout).ok(),
            Some(result),
            "{output:?}"
        );
    }
    shell.pipe("local a = 1\nerror('no')", "eval -").failed_with(&[":2:"]);
}

#[test]
fn an_error_says_each_thing_once() {
    let shell = Shell::new();
    let said = |source| shell.pipe(source, "eval -").notes().lines().next().unwrap().to_owned();
    assert_eq!(said("txn.abort('sold out')"), "error: aborted: eval:1: sold out");
    assert_eq!(said("txn.abort({ n = 1 })"), "error: aborted: eval:1: {\"n\":1}");
    assert_eq!(said("txn.abort()"), "error: aborted: eval:1");
    assert_eq!(said("error('no')"), "error: procedure_error: eval:1: no");
}

#[test]
fn printed_lines_and_a_traceback_go_to_standard_error() {
    let shell = Shell::new();
    let ran = shell.pipe("print('a', { 1 }) return 2", "eval -");
    assert_eq!((ran.json(), ran.notes()), (json!(2), "print: a\t[1]\n"));
    let ran = shell.pipe("local function f() print('\\27') error('no') end\nf()", "eval -");
    let error = "error: procedure_error: eval:1: no\n  at eval:1 in f\n  at eval:2 in main\n";
    assert_eq!(ran.notes(), format!("print: \\u{{1b}}\n{error}"));

    let txn = |end| {
        let source = format!("return {{ main = function() print('a') {end} end }}");
        shell.pipe(json!({"ops": [{"op": "eval", "source": source}]}).to_string(), "txn -")
    };
    assert_eq!(txn("").json()["output"], json!(["a"]));
    txn("error('no')").failed_with(&["print: a", "eval:1: no"]);
}

#[test]
fn modules_are_loaded_after_those_that_they_require() {
    let shell = Shell::new();
    shell.write("a.luau", "return require('b')");
    shell.write("b.luau", "return require('c')");
    shell.write("c.luau", "return { f = function() return 1 end }");
    shell.run("load a.luau b.luau").failed_with(&["b.luau", "no module `c`"]);
    assert_eq!(shell.run("load a.luau b.luau c.luau").text().lines().count(), 3);
    assert_eq!(shell.run("call a.f").json(), json!(1));

    let restored = Shell::new();
    restored.pipe(shell.run("backup -").text(), "restore -").json();
    assert_eq!(restored.run("call a.f").json(), json!(1));
}

#[test]
fn status_shows_the_servers_figures() {
    let shell = Shell::new();
    shell.run("put a 1").json();
    shell.run("call no.such").failed_with(&["not_found"]);
    let status = shell.run("status").json();
    assert_eq!((&status["keys"], &status["errors_total"]), (&json!(1), &json!(1)));
    assert!(status["memory_limit_bytes"].as_u64().unwrap() > 0);
}

#[test]
fn a_long_transaction_is_listed_and_cancelled() {
    let shell = Shell::with(|config| config.enable_sleep = true);
    assert_eq!(shell.run("running").json(), json!({ "transactions": [] }));
    let sleeper = shell.command("eval txn.sleep(50000)").spawn().unwrap();
    let mut lists = (0..2000).map(|_| shell.run("running").json());
    let id = lists.find_map(|list| list["transactions"][0]["id"].as_u64()).unwrap();
    shell.run(&format!("running cancel {id}")).json();
    assert!(
        String::from_utf8(sleeper.wait_with_output().unwrap().stderr)
            .unwrap()
            .contains("cancelled")
    );
    shell.run("running cancel 999").failed_with(&["not_found"]);
}

#[test]
fn a_dry_run_prints_its_writes_and_stores_nothing() {
    let shell = Shell::new();
    shell.write("m.luau", "return { bump = function(key) return kv.add(key, 1) end }");
    shell.run("load m.luau").json();
    let writes = json!([{ "key": "n", "value": 1 }]);
    for line in ["call m.bump --dry-run n", "eval kv.add(...,1) n --dry-run"] {
        assert_eq!(shell.run(line).json(), json!({ "result": 1, "writes": writes }), "{line}");
    }
    let body = r#"{"dry_run": true, "ops": [{"op": "add", "key": "n", "by": 1}]}"#;
    assert_eq!(shell.pipe(body, "txn -").json()["writes"], writes);
    assert_eq!(shell.stored(""), json!({}));
}
