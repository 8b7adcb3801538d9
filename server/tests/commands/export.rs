//! `tinedb export`, and `import` as its inverse.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::BANK;
use crate::binary::Shell;

fn lines(count: usize, value: &Value) -> String {
    let line = |number| format!("{}\n", json!({ "key": format!("k{number:05}"), "value": value }));
    (0..count).map(line).collect()
}

#[test]
fn importing_an_export_restores_every_key_exactly() {
    let deepest = "[".repeat(64) + &"]".repeat(64);
    let backup = [
        r#"{"key":"\u0000\n \"","value":"007"}"#,
        &format!(r#"{{"key":"deep","value":{deepest}}}"#),
        r#"{"key":"p/numbers","value":[1.0,-0.0,5e-324,9007199254740993,18446744073709551615]}"#,
        r#"{"key":"p/😀","value":{"a":[],"b":{},"c":null}}"#,
    ]
    .map(|line| format!("{line}\n"));
    let shell = Shell::new();
    assert_eq!(shell.run("export").text(), "");
    assert_eq!(shell.pipe("", "import -").json()["keys"], 0);
    assert_eq!(shell.pipe(backup.concat(), "import -").json()["keys"], 4);
    assert_eq!(shell.run("export").text(), backup.concat());
    assert_eq!(shell.run("export --prefix p/").text(), backup[2..].concat());
}

#[test]
fn modules_go_along_on_request() {
    let (old, new) = (Shell::new(), Shell::new());
    old.write("bank.luau", BANK);
    old.run("load bank.luau").json();
    old.run("put a 1").json();
    assert_eq!(old.run("export").text().lines().count(), 1);
    assert_eq!(new.pipe(old.run("export --modules").text(), "import -").json()["modules"], 1);
    assert_eq!(new.run("call bank.deposit \"a\" 1").json(), 2);
}

#[test]
fn a_module_that_fails_leaves_keys_and_modules_as_they_were() {
    let shell = Shell::new();
    shell.write("bank.luau", BANK);
    shell.run("load bank.luau").json();
    let before = shell.run("export --modules");
    let module = |name, source| json!({ "module": name, "source": source }).to_string();
    let valid = "return { f = function() end }";
    let backup = [module("bank", valid), module("new", valid), module("broken", "return {")];
    shell.pipe(lines(1, &json!(1)) + &backup.join("\n"), "import -").failed_with(&["line 4"]);
    assert_eq!(shell.run("export --modules").text(), before.text());
}

#[test]
fn an_export_is_one_snapshot() {
    let shell = Shell::new();
    // Far more than a pipe holds, so the export waits in its first page until it is read.
    let before = lines(3000, &json!("x".repeat(500)));
    shell.pipe(&before, "import -").json();
    let mut export = shell.command("export").spawn().unwrap();
    let mut output = BufReader::new(export.stdout.take().unwrap());
    output.fill_buf().unwrap();

    shell.pipe(lines(3001, &json!("new")), "import -").json();
    assert!(std::io::read_to_string(output).unwrap() == before);
    assert!(export.wait().unwrap().success());
}

#[test]
fn values_too_large_for_one_reply_together_are_all_printed() {
    let shell = Shell::with(|config| config.limits.reply_bytes = 100_000);
    let backup = lines(20, &json!("x".repeat(30_000)));
    shell.pipe(&backup, "import -").json();
    assert!(shell.run("export").text() == backup);
    assert_eq!(shell.stored("").as_object().unwrap().len(), 20);
}
