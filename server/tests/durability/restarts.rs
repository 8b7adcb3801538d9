//! What a server that was stopped finds when it starts again.

use serde_json::{Value, json};
use tinedb::Fsync;

use crate::fixture::{Db, add, call, eval, eventually, get, put, race};
use crate::folder::Folder;

const MODULE: &str = "return { bump = function(by) return kv.add('bumped', by) end }";

fn detach(db: &Db, by: i64) -> Value {
    db.txn(json!([{"op": "detach", "function": "m.bump", "args": [by]}])).results()[0].take()
}

fn join(db: &Db, handle: &Value) -> Value {
    db.txn(json!([{"op": "join", "handle": handle}])).results()[0].take()
}

#[test]
fn keys_modules_detached_futures_and_idempotency_records_survive() {
    for (fsync, checkpoints) in
        [(Fsync::Always, false), (Fsync::Second, true), (Fsync::Never, false)]
    {
        let folder = Folder::new();
        let db = folder.open_with(|config| {
            config.fsync = fsync;
            config.checkpoint_after_bytes = if checkpoints { 1 } else { usize::MAX };
        });
        db.put("exact", json!({"id": u64::MAX, "p": 0.1234567890123456, "a": [], "o": {}}));
        db.put("deleted", 1);
        db.request("DELETE /v1/kv/deleted", "").done();
        db.load("m", MODULE);
        let (joined, pending) = (detach(&db, 1), detach(&db, 10));
        assert_eq!(join(&db, &joined), 1);
        let open = db.begin();
        open.ops(json!([put("open", 1)])).ok();
        let commit = open.line("commit");
        let committed = db.keyed("commit", &commit, "").ok();
        db.begin().ops(json!([put("never committed", 1)])).ok();
        let increment = json!({"ops": [add("n", 1)]}).to_string();
        let first = db.keyed("once", "POST /v1/txn", &increment).ok();
        eventually("a checkpoint stands", || !checkpoints || db.metric("checkpoints_total") > 0);
        let contents = db.contents();
        drop(db);

        let db = folder.open();
        let counts =
            ["keys", "modules", "detached_futures", "idempotency_records", "commits_total"];
        assert_eq!(counts.map(|name| db.metric(name)), [4, 1, 2, 2, 0]);
        assert_eq!(db.keyed("once", "POST /v1/txn", &increment).ok(), first);
        assert_eq!(db.keyed("commit", &commit, "").ok(), committed);
        assert_eq!(db.contents(), contents);
        assert_eq!([&joined, &pending, &pending].map(|handle| join(&db, handle)), [1, 11, 11]);
        let later = db.txn(json!([call("m.bump", json!([1]))])).ok();
        assert_eq!(later["results"], json!([12]));
        assert!(later["version"].as_u64() > first["version"].as_u64());
    }
}

#[test]
fn checkpoints_let_old_segments_go_while_writers_carry_on() {
    let folder = Folder::new();
    let db = folder.open_with(|config| config.checkpoint_after_bytes = 4096);
    let added = race(4, |_| {
        let mut added = 0;
        while db.metric("checkpoints_total") < 5 {
            db.txn(json!([add("n", 1), put("pad", "x".repeat(500))])).ok();
            added += 1;
        }
        added
    });
    drop(db);

    assert_eq!(folder.with_extension("checkpoint").len(), 1);
    assert!(folder.with_extension("log").len() <= 2, "{:?}", folder.files().keys());
    assert_eq!(folder.open().get("n"), added.iter().sum::<usize>());
}

#[test]
fn a_checkpoint_that_is_due_at_the_start_waits_for_no_commit() {
    let folder = Folder::new();
    folder.open().put("a", 1);
    folder
        .open_with(|config| config.checkpoint_after_bytes = 1)
        .await_metric("checkpoints_total", 1);
}

#[test]
fn a_client_reads_its_own_write_on_every_path() {
    let folder = Folder::new();
    let db = folder.open();
    race(4, |client| {
        let key = format!("k{client}");
        for round in 0..20 {
            let open = db.begin();
            open.ops(json!([add(&key, 1)])).ok();
            open.commit().ok();
            assert_eq!(db.get(&key), 2 * round + 1);
            db.txn(json!([add(&key, 1)])).ok();
            let read = db.txn_with(json!({"ops": [get(&key)], "read_only": true}));
            assert_eq!(read.results(), json!([2 * round + 2]));
        }
    });
}

#[test]
fn racing_resends_of_a_commit_get_one_reply() {
    let folder = Folder::new();
    let db = folder.open();
    for round in 0..10 {
        let open = db.begin();
        open.ops(json!([add("n", 1)])).ok();
        let replies = race(4, |_| db.keyed(&format!("k{round}"), &open.line("commit"), "").ok());
        assert!(replies.iter().all(|reply| *reply == replies[0]), "{replies:?}");
    }
    assert_eq!(db.get("n"), 10);
}

#[test]
fn a_folder_that_another_server_holds_is_refused_by_name() {
    let folder = Folder::new();
    let holder = folder.open();
    let message = folder.refusal();
    assert!(message.contains("in use") && message.contains(folder.path().to_str().unwrap()));
    holder.put("still", "mine");
}

#[test]
fn the_version_never_goes_back() {
    let folder = Folder::new();
    let version = |db: &Db| db.txn(json!([get("a")])).ok()["version"].as_u64().unwrap();
    let db = folder.open();
    // Recovery takes more steps over this log than it has commits, and fewer over its checkpoint.
    for _ in 0..3 {
        db.txn(json!([eval("for i = 1, 20000 do kv.put(`k{i}`, i) end")])).ok();
    }
    let mut versions = vec![version(&db)];
    drop(db);
    let db = folder.open_with(|config| config.checkpoint_after_bytes = 1);
    db.await_metric("checkpoints_total", 1);
    versions.push(version(&db));
    drop(db);
    versions.extend([(); 2].map(|()| version(&folder.open())));
    assert!(versions.is_sorted(), "{versions:?}");
}

#[test]
fn the_manuals_way_to_copy_a_folder_follows_a_link() {
    let (folder, parent, copy) = (Folder::new(), Folder::new(), Folder::new());
    folder.open().put("a", 1);
    let link = parent.path().join("tinedb");
    std::os::unix::fs::symlink(folder.path(), &link).unwrap();

    let manual = include_str!("../../../docs/operations.md");
    let command = manual.lines().find_map(|line| line.strip_prefix("sudo cp ")).unwrap();
    let arguments = command
        .replace("/var/lib/tinedb", link.to_str().unwrap())
        .replace("/var/backups/tinedb-copy", copy.path().to_str().unwrap());
    let copied = std::process::Command::new("cp").args(arguments.split(' ')).status();
    assert!(copied.unwrap().success());
    drop(folder);
    assert_eq!(copy.open().get("a"), 1);
}
