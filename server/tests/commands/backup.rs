//! `tinedb backup` and `tinedb restore`.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::BANK;
use crate::binary::Shell;
use crate::proxy::{Fate, Frame, Proxy};

/// Written by the first release with backups. It must restore for ever, so never write it anew.
const FORMAT_1: &str = include_str!("format-1.backup");

fn filled(shell: Shell, keys: usize) -> Shell {
    let line = |number| format!("{}\n", json!({ "key": format!("k{number:05}"), "value": number }));
    shell.pipe(String::from_iter((0..keys).map(line)), "import -").json();
    shell.write("bank.luau", BANK);
    shell.run("load bank.luau").json();
    fs::remove_file(shell.path("bank.luau")).unwrap();
    shell
}

fn files(shell: &Shell) -> Vec<String> {
    let entries = fs::read_dir(shell.path(".")).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn a_restored_server_has_every_key_and_module() {
    let old = filled(Shell::new(), 2500);
    assert_eq!(old.run("backup all").json(), json!({ "keys": 2500, "modules": 1 }));
    assert_eq!(files(&old), ["all"]);
    assert_eq!(fs::metadata(old.path("all")).unwrap().permissions().mode() & 0o777, 0o600);
    let backup = fs::read_to_string(old.path("all")).unwrap();
    assert!(old.run("backup -").text() == backup && old.run("backup /dev/stdout").text() == backup);

    let new = Shell::with(|config| config.limits.request_bytes = 10_000);
    assert_eq!(new.pipe(&backup, "restore - --check").json()["keys"], 2500);
    assert_eq!(new.run("export --modules").text(), "");
    let ran = new.pipe(&backup, "restore -");
    assert_eq!((&ran.json()["keys"], ran.notes()), (&json!(2500), ""));
    assert!(new.run("export --modules").text() == old.run("export --modules").text());

    new.run("put extra 1").json();
    new.pipe(&backup, "restore -").noted(&["not empty"]).json();
    assert_eq!(new.run("get extra").json(), 1);
}

#[test]
fn a_backup_of_format_1_restores_exactly() {
    let shell = Shell::new();
    assert_eq!(shell.pipe(FORMAT_1, "restore -").json()["keys"], 5);
    assert_eq!(shell.run("call bank.deposit \"alice\" 0").json(), 100);
    let lines: Vec<_> = FORMAT_1.split_inclusive('\n').collect();
    assert_eq!(shell.run("export --modules").text(), lines[1..lines.len() - 1].concat());
}

#[test]
fn the_deepest_value_that_a_server_can_hold_is_restored() {
    let deep = || Shell::with(|config| config.limits.value_depth = 128);
    let (old, new, value) = (deep(), deep(), "[".repeat(128) + &"]".repeat(128));
    old.run(&format!("put a {value}")).json();
    new.pipe(old.run("backup -").text(), "restore -").json();
    assert_eq!(new.run("get a").text().trim(), value);
}

#[test]
fn an_unfinished_or_damaged_backup_changes_nothing() {
    let whole = filled(Shell::new(), 30_000).run("backup -").text().to_owned();
    let last_line = whole.trim_end().rfind('\n').unwrap() + 1;
    let shell = Shell::new();
    shell.run("put k00001 \"mine\"").json();
    let before = shell.run("export --modules");
    for (content, phrases) in [
        ("", &["unfinished"][..]),
        (&whole[..whole.len() / 2], &["unfinished"]),
        (&whole[..last_line], &["line 30003", "unfinished"]),
        (&whole.replace("\"value\":29999", "\"value\":29998"), &["damaged", "checksum"]),
        (&whole.replace("\"value\":7}", "\"value\":7"), &["line 10", "damaged"]),
        (&whole.replace('\n', "\r\n"), &["CRLF"]),
        (&whole.repeat(2), &["line 30004", "goes on"]),
        (before.text(), &["not a backup", "tinedb import"]),
    ] {
        shell.write("backup", content);
        shell.run("restore backup").failed_with(phrases);
    }
    shell.pipe(&whole[..last_line], "restore -").failed_with(&["unfinished"]);
    shell.pipe(&whole[..last_line], "import -").failed_with(&["tinedb restore"]);
    assert_eq!(shell.run("export --modules").text(), before.text());
}

#[test]
fn a_backup_that_the_server_refuses_halfway_changes_nothing() {
    let old = filled(Shell::new(), 20_000);
    old.run(&format!("put last \"{}\"", "x".repeat(200))).json();
    let new = Shell::with(|config| config.limits.value_bytes = 100);
    new.pipe(old.run("backup -").text(), "restore -")
        .failed_with(&["line 20003", "--max-value-size"]);
    assert_eq!(new.run("export --modules").text(), "");
}

#[test]
fn a_failed_backup_spares_the_earlier_file_and_leaves_no_other() {
    let shell = Shell::with(|config| config.bulk_timeout = Duration::from_nanos(1));
    shell.write("nightly", "earlier");
    shell.run("backup nightly").failed_with(&["--bulk-timeout"]);
    shell.run("backup missing/nightly").failed_with(&["missing/nightly", "cannot be written"]);
    assert_eq!(fs::read_to_string(shell.path("nightly")).unwrap(), "earlier");
    assert_eq!(files(&shell), ["nightly"]);

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert!(!Shell::new().command("backup -").stdout(writer).status().unwrap().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_that_is_stopped_halfway_spares_the_earlier_file() {
    let shell = filled(Shell::new(), 5000);
    shell.write("nightly", "earlier");
    let proxy = Proxy::to(shell.server.address()).await;
    for signal in [Signal::INT, Signal::TERM, Signal::KILL] {
        let (halfway, reached) = std::sync::mpsc::channel();
        let mut replies = 0;
        proxy.follow(move |frame| {
            replies += usize::from(frame == Frame::Reply);
            if replies < 5 {
                return Fate::Pass;
            }
            let _ = halfway.send(());
            Fate::Swallow
        });
        let mut backup =
            shell.command(&format!("backup nightly --url {}", proxy.url)).spawn().unwrap();
        reached.recv().unwrap();
        kill_process(Pid::from_child(&backup), signal).unwrap();
        assert!(!backup.wait().unwrap().success());
        assert_eq!(fs::read_to_string(shell.path("nightly")).unwrap(), "earlier");
        assert_eq!(files(&shell).len(), if signal == Signal::KILL { 2 } else { 1 });
    }
    let partial = files(&shell).into_iter().find(|name| name != "nightly").unwrap();
    shell.run(&format!("restore {partial}")).failed_with(&["unfinished"]);
}

#[test]
fn a_link_is_followed_and_the_earlier_files_permissions_are_kept() {
    let shell = filled(Shell::new(), 1);
    symlink("monday", shell.path("latest")).unwrap();
    shell.run("backup latest").json();
    fs::set_permissions(shell.path("monday"), fs::Permissions::from_mode(0o640)).unwrap();
    shell.run("backup latest").json();
    assert!(shell.path("latest").is_symlink());
    assert_eq!(fs::metadata(shell.path("monday")).unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(shell.run("restore monday --check").json()["keys"], 1);
}
