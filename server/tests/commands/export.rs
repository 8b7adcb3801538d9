//! `tinedb export`, and `import` as its inverse.

use std::io::{BufRead, BufReader};
use std::time::Duration;

use serde_json::{Value, json};

use crate::BANK;
use crate::binary::Shell;

fn lines(count: usize, value: &Value) -> String {
    let line = |number| format!("{}\n", json!({ "key": format!("k{number:05}"), "value": value }));
    (0..count).map(line).collect()
}

fn module_line(name: &str, source: &str) -> String {
    format!("{}\n", json!({ "module": name, "source": source }))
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
    let valid = "return { f = function() end }";
    let backup = [("bank", valid), ("new", valid), ("broken", "return {")]
        .map(|(name, source)| module_line(name, source));
    shell.pipe(lines(1, &json!(1)) + &backup.concat(), "import -").failed_with(&["line 4"]);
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

#[test]
fn neither_direction_is_held_to_a_transactions_time() {
    let shell = Shell::with(|config| config.limits.txn_time = Duration::from_nanos(1));
    let backup = module_line("bank", BANK) + &lines(3000, &json!("x".repeat(500)));
    shell.write("backup", &backup);
    assert_eq!(shell.run("import backup").json()["keys"], 3000);
    assert_eq!(shell.pipe(&backup, "import -").json()["modules"], 1);
    assert!(shell.run("export --modules").text() == backup);
    shell.run("put a 1").failed_with(&["--txn-timeout"]);

    let shell = Shell::with(|config| config.bulk_timeout = Duration::from_nanos(1));
    shell.run("export").failed_with(&["--bulk-timeout"]);
}

#[test]
fn a_file_that_only_begins_like_an_export_is_judged_as_a_whole() {
    let shell = Shell::new();
    let start = lines(3000, &json!("x".repeat(500)));
    for (end, phrases) in [
        ("{\"key\":\"z\",\"val", &["line 3001", "invalid JSON"][..]),
        (&module_line("broken", "return {"), &["line 3001", "broken"]),
        (&lines(1, &json!(1)), &["line 3001: `k00000` is also the key of line 1"]),
    ] {
        shell.write("backup", start.clone() + end);
        shell.run("import backup --duplicates error").failed_with(phrases);
        assert_eq!(shell.run("export --modules").text(), "");
    }
    assert_eq!(shell.run("import backup").json()["duplicates"], 1);
    assert_eq!(shell.run("get k00000").json(), 1);
}
