//! The commands that stand for one route each.

use serde_json::json;

use crate::BANK;
use crate::binary::Shell;

#[test]
fn a_value_is_put_got_and_deleted_exactly() {
    let shell = Shell::new();
    let document = r#"{"a":[],"b":{},"c":null,"id":18446744073709551615,"ł":1.0}"#;
    for json in [document, "-5", "-1e-7", "-0.0", "\"text\""] {
        shell.run(&format!("put -1 {json}")).json();
        assert_eq!(shell.run("get -1").text(), format!("{json}\n"));
    }
    shell.run("delete -1").json();
    shell.run("get -1").failed_with(&["not_found", "`-1`"]);
}

#[test]
fn a_bad_value_says_what_to_do_and_stores_nothing() {
    let shell = Shell::new();
    shell.run("put a {b:1}").failed_with(&["`{b:1}`", "double quotes"]);
    shell.run("put a 007").failed_with(&["`007`", "a string is written"]);
    shell.pipe("", "put a -").failed_with(&["standard input"]);
    shell.run("put a null").failed_with(&["bad_request", "delete"]);
    shell.run("put a 18446744073709551616").failed_with(&["64 bits"]);
    assert_eq!(shell.stored(""), json!({}));
}

#[test]
fn a_value_may_be_a_bare_word_or_come_from_standard_input() {
    let shell = Shell::new();
    shell.run("put word acct:1").json();
    shell.run("put python True").noted(&["taken as a string"]).json();
    shell.pipe("{\"a\": 1}\n", "put json -").json();
    shell.pipe("alice\n", "put line -").json();
    let stored = json!({ "word": "acct:1", "python": "True", "json": { "a": 1 }, "line": "alice" });
    assert_eq!(shell.stored(""), stored);
    assert_eq!(shell.pipe("[1]", "eval {...} - bob").json(), json!([[1], "bob"]));
}

#[test]
fn the_url_flag_overrides_the_variable_and_a_bad_one_is_explained() {
    let (shell, other) = (Shell::new(), Shell::new());
    shell.run(&format!("put a 1 --url {}", other.server.url())).json();
    assert_eq!((shell.stored(""), other.stored("")), (json!({}), json!({ "a": 1 })));
    for flag in ["--url ", "--silence-timeout 1m --url="] {
        assert_eq!(shell.run(&format!("{flag}{} get a", other.server.url())).json(), 1);
    }
    shell.run("get a --url ftp://localhost").failed_with(&["http://"]);

    let hanging_up = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = hanging_up.local_addr().unwrap().to_string();
    std::thread::spawn(move || hanging_up.accept().map(drop));
    shell.run(&format!("get a --url {address}")).failed_with(&[&address, "tinedb serve"]);
}

#[test]
fn scan_prints_every_page_as_one_document() {
    let shell = Shell::new();
    let put = |number| json!({ "op": "put", "key": format!("k{number:04}"), "value": number });
    shell.pipe(json!({ "ops": Vec::from_iter((0..2500).map(put)) }).to_string(), "txn -").json();
    shell.run("put other 1").json();

    let all = shell.run("scan --prefix k").json();
    assert_eq!((all["items"].as_array().unwrap().len(), &all["next"]), (2500, &json!(null)));
    assert_eq!(
        shell.run("scan --start k0007 --limit 1").json(),
        json!({ "items": [{ "key": "k0007", "value": 7 }], "next": "k0008" })
    );
    assert_eq!(
        shell.run("scan --end k0007 --limit 1 --reverse").json(),
        json!({ "items": [{ "key": "k0006", "value": 6 }], "next": "k0006" })
    );
    assert_eq!(shell.run("scan --prefix none").json(), json!({ "items": [], "next": null }));
}

#[test]
fn txn_reads_a_file_or_standard_input() {
    let shell = Shell::new();
    let body = r#"{"ops":[{"op":"fork","id":"f","ops":[{"op":"add","key":"a","by":2}]},
                          {"op":"join","id":"f"}], "ordering":"weak"}"#;
    shell.write("body.json", format!("\u{feff}{}", body.replace('\n', "\r\n")));
    let reply = shell.run("txn body.json").json();
    assert_eq!((&reply["results"], &reply["stats"]["futures"]), (&json!([null, [2]]), &json!(1)));
    assert_eq!(shell.pipe(body, "txn -").json()["results"], json!([null, [4]]));

    let failing = r#"{"ops":[{"op":"delete","key":"a"},{"op":"check","key":"a","min":1}]}"#;
    shell.pipe(failing, "txn -").failed_with(&["check_failed", "op [1]"]);
    shell.pipe(r#"{"ops":[],"colour":1}"#, "txn -").failed_with(&["`colour`"]);
    shell.run("txn missing.json").failed_with(&["missing.json"]);
    assert_eq!(shell.stored(""), json!({ "a": 4 }));
}

#[test]
fn a_module_is_loaded_under_its_stem_and_called() {
    let shell = Shell::new();
    shell.write("bank.luau", format!("\u{feff}{}", BANK.replace('\n', "\r\n")));
    let loaded = shell.run("load ./bank.luau").json();
    assert_eq!(loaded, json!({ "functions": ["deposit", "echo", "refuse"] }));
    assert_eq!(shell.run("call bank.deposit \"a\" -5").json(), json!(-5));
    assert_eq!(shell.run("call bank.echo -1e-7 [1] -2").json(), json!([-1e-7, [1], -2]));
    shell.run("call bank.refuse").failed_with(&["aborted", "closed"]);

    let elsewhere = Shell::new();
    for flag in ["--url ", "--url="] {
        let line = format!("call bank.echo -1 {flag}{} 2", shell.server.url());
        assert_eq!(elsewhere.run(&line).json(), json!([-1, 2]));
    }
    shell.run("call bank.echo 1 --colour").failed_with(&["--colour"]);
    shell.write("broken.luau", "local a = 1\nreturn {");
    shell.run("load broken.luau").failed_with(&["broken:2"]);
}

#[test]
fn load_shows_the_warnings() {
    let shell = Shell::new();
    shell.write("ids.luau", "return { id = function() return 9007199254740993 end }");
    let output = shell.command("load ids.luau").output().unwrap();
    let reply: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let warning = reply["warnings"][0].as_str().unwrap();
    assert!(output.status.success() && warning.starts_with("ids:1: the integer"), "{output:?}");
    assert_eq!(String::from_utf8_lossy(&output.stderr), format!("warning: {warning}\n"));
}

#[test]
fn tuning_is_shown_fixed_and_set_free() {
    let shell = Shell::new();
    let state = shell.run("tuning").json();
    assert_eq!((&state["mode"], &state["workers"]), (&json!("auto"), &json!(2)));
    let state = shell.run("tuning --top-level 2 --futures-per-txn 1").json();
    assert_eq!((&state["mode"], &state["futures_per_txn"]), (&json!("fixed"), &json!(1)));
    shell.run("tuning --top-level 2 --futures-per-txn 2").failed_with(&["bad_request"]);
    assert_eq!(shell.run("tuning --auto").json()["mode"], "auto");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let shell = Shell::new();
    shell.run("put a 1").json();
    for line in ["get a", "scan", "export"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = shell.command(line).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
}

#[test]
fn completions_name_the_commands_and_their_flags() {
    let shell = Shell::new();
    for name in ["bash", "zsh", "fish"] {
        let script = shell.run(&format!("completions {name}"));
        assert!(script.text().contains("import") && script.text().contains("max-memory"));
    }
    shell.run("completions dos").failed_with(&["bash"]);
}
