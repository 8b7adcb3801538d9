//! Deadlines, patches and ranges on the command line.

use std::time::Duration;

use serde_json::json;
use tinedb::Clock;

use crate::binary::Shell;

/// 2033-05-18T03:33:20Z.
const START: u64 = 2_000_000_000_000;

fn at(now_ms: u64) -> (Shell, Clock) {
    let clock = Clock::manual(now_ms);
    (Shell::with(|config| config.clock = clock.clone()), clock)
}

#[test]
fn a_deadline_is_set_read_and_removed() {
    let (shell, clock) = at(START);
    for (line, deadline) in [
        ("put k 1 --ttl 10m", json!(START + 600_000)),
        ("put --keep-expiry k 2", json!(START + 600_000)),
        ("patch k {\"a\":1}", json!(START + 600_000)),
        ("expire k --never", json!(null)),
        ("put k -5 --expires-at 2033-05-18T03:33:21Z", json!(START + 1000)),
        ("put k 3", json!(null)),
        ("expire k --expires-at 2000000000005", json!(START + 5)),
        ("expire k --ttl 7d", json!(START + 7 * 86_400_000)),
    ] {
        assert_eq!(shell.run(line).json(), json!({ "ok": true }), "{line}");
        assert_eq!(shell.run("expiry k").json(), deadline, "{line}");
    }
    for (line, cause) in [
        ("put k 4 --ttl 0s", "at least 1ms"),
        ("put k 4 --ttl 600", "such as"),
        ("put k 4 --ttl 1s --keep-expiry", "cannot be used with"),
        ("put k 4 --expires-at tomorrow", "Unix milliseconds"),
        ("expire k", "--never"),
    ] {
        shell.run(line).failed_with(&[cause]);
    }
    assert_eq!(shell.run("get k").json(), 3);
    clock.advance(Duration::from_millis(7 * 86_400_000));
    for line in ["get k", "expiry k", "expire k --never"] {
        shell.run(line).failed_with(&["has no value"]);
    }
}

#[test]
fn exports_and_backups_carry_deadlines_and_no_expired_key() {
    let (old, clock) = at(START);
    for line in ["put a 1", "put b 2 --ttl 1s", "put c 3 --ttl 2s", "put d 4 --ttl 3s"] {
        old.run(line).json();
    }
    clock.advance(Duration::from_millis(1000));
    let lines = [
        "{\"key\":\"a\",\"value\":1}\n",
        "{\"key\":\"c\",\"value\":3,\"expires_at_ms\":2000000002000}\n",
        "{\"key\":\"d\",\"value\":4,\"expires_at_ms\":2000000003000}\n",
    ];
    let (export, backup) = (old.run("export"), old.run("backup -"));
    assert_eq!(export.text(), lines.concat());
    assert!(backup.text().contains(&lines.concat()));

    for (file, line) in [(export, "import -"), (backup, "restore -")] {
        let (new, _) = at(START + 2000);
        new.run("put c 0").json();
        new.pipe(file.text(), line).json();
        assert_eq!(new.run("export").text(), [lines[0], lines[2]].concat(), "{line}");
    }
}

#[test]
fn an_import_refuses_a_bad_deadline_by_its_line() {
    let (shell, _) = at(START);
    let file = |deadline: &str| {
        format!(
            "{{\"key\":\"a\",\"value\":1}}\n{{\"key\":\"b\",\"value\":1,\"expires_at_ms\":{deadline}}}"
        )
    };
    for deadline in ["-1", "1.5", "\"soon\"", "9223372036854775807"] {
        shell.pipe(file(deadline), "import -").failed_with(&["line 2", "expires_at_ms"]);
    }
    assert_eq!(shell.stored(""), json!({}));
    shell.pipe(file("null"), "import -").json();
    shell.pipe(file("5"), "import - --key row:{key}").json();
    assert_eq!(shell.run("count").json(), 4);
}

#[test]
fn ranges_are_scanned_in_part_counted_and_deleted() {
    let (shell, _) = at(START);
    let script = "put u:1 {\"a\": 1, \"b\": 2} --ttl 1s\npatch u:1 {\"b\": null, \"c\": 3}\nput u:2 2\nput z 3";
    shell.pipe(script, "shell").text();
    let first = |flags: &str| shell.run(&format!("scan {flags}")).json()["items"][0].take();
    assert_eq!(first("--fields b,c"), json!({ "key": "u:1", "value": { "c": 3 } }));
    assert_eq!(
        first("--keys-only --with-expiry"),
        json!({ "key": "u:1", "expires_at_ms": START + 1000 })
    );
    assert_eq!(shell.run("count --prefix u:").json(), 2);
    for line in ["delete-range", "delete-range --prefix=", "delete-range --prefix= --end z"] {
        shell.run(line).failed_with(&["--all"]);
    }
    assert_eq!(shell.run("delete-range --prefix u:").json(), json!({ "deleted": 2 }));
    assert_eq!(shell.run("delete-range --all").json(), json!({ "deleted": 1 }));
}
