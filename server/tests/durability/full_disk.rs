//! A disk that fills up and is freed again. A limit on the size of the server's files stands in for it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::json;
use tinedb_client::{Client, ErrorCode, Ops, Pipeline};

use crate::fixture::{add, eval, eventually, get, put, race};
use crate::folder::Folder;
use crate::process::Process;

fn limit_files(server: &Process, bytes: Option<u64>) {
    let limit = Rlimit { current: bytes, maximum: None };
    prlimit(Some(Pid::from_child(&server.child)), Resource::Fsize, limit).unwrap();
}

fn fill_disk(server: &Process, folder: &Folder) {
    limit_files(server, Some(folder.last_segment().metadata().unwrap().len() + 10));
}

#[test]
fn a_commit_that_does_not_fit_is_refused_and_writes_resume() {
    for fsync in ["always", "never"] {
        let folder = Folder::new();
        let server = Process::start(&folder, &["--fsync", fsync]);
        server.txn(json!([put("n", 1)])).ok();
        fill_disk(&server, &folder);

        let refused =
            |reply: crate::http::Response| reply.error(507, "storage_failed", "too large");
        refused(server.txn(json!([add("n", 1), put("new", 1)])));
        refused(server.request("PUT /v1/modules/m", "return {}"));
        let id = server.request("POST /v1/txn/begin", "").ok()["id"].take();
        let open = format!("POST /v1/txn/{}", id.as_str().unwrap());
        server.request(&format!("{open}/ops"), json!({"ops": [put("n", 5)]}).to_string()).ok();
        refused(server.request(&format!("{open}/commit"), ""));
        assert_eq!(server.txn(json!([get("n"), get("new")])).results(), json!([1, null]));

        limit_files(&server, None);
        assert_eq!(server.txn(json!([add("n", 1)])).results(), json!([2]));
        assert_eq!(["keys", "modules"].map(|name| server.metric(name)), [1, 0]);
        drop(server);
        assert_eq!(folder.open().contents(), json!({"n": 2}));
    }
}

#[test]
fn readers_go_on_and_never_see_a_write_that_is_then_refused() {
    let folder = Folder::new();
    let server = Process::start(&folder, &[]);
    server.txn(json!([put("n", 0)])).ok();
    fill_disk(&server, &folder);
    let is_done = AtomicBool::new(false);
    race(5, |client| {
        while !is_done.load(SeqCst) {
            match client {
                0 => assert_eq!(server.request("GET /v1/kv/n", "").ok(), 0),
                1 => assert_eq!(server.txn(json!([get("n")])).results(), json!([0])),
                2 => _ = server.txn(json!([{"op": "check", "key": "n", "equals": 0}])).ok(),
                _ => {
                    is_done.fetch_or(server.metric("storage_failures_total") >= 15, SeqCst);
                    server.txn(json!([add("n", 1)])).error(507, "storage_failed", "undone");
                }
            }
        }
    });
}

#[test]
fn a_checkpoint_that_does_not_fit_leaves_the_old_one_standing() {
    let folder = Folder::new();
    let server = Process::start(&folder, &["--checkpoint-after", "1000"]);
    let write = |key: &str, bytes| _ = server.txn(json!([put(key, "x".repeat(bytes))])).ok();
    write("a", 10_000);
    eventually("a checkpoint stands", || server.metric("checkpoints_total") == 1);
    let old = folder.with_extension("checkpoint");

    // Enough for the log that makes the next one due, and not for that checkpoint.
    limit_files(&server, Some(15_000));
    write("b", 11_000);
    eventually("it has failed", || server.metric("storage_failures_total") > 0);
    write("c", 1);
    assert_eq!(folder.with_extension("checkpoint"), old);

    limit_files(&server, None);
    eventually("it is tried again", || server.metric("checkpoints_total") == 2);
    assert_ne!(folder.with_extension("checkpoint"), old);
    drop(server);
    assert_eq!(folder.open().metric("keys"), 3);
}

#[test]
fn a_version_that_was_seen_during_the_outage_is_not_taken_back() {
    let folder = Folder::new();
    let version = |reply: crate::http::Response| reply.ok()["version"].as_u64().unwrap();
    let server = Process::start(&folder, &[]);
    fill_disk(&server, &folder);
    let log_bytes = server.metric("log_bytes");
    for _ in 0..3 {
        server.txn(json!([put("n", 1)])).error(507, "storage_failed", "undone");
    }
    let seen = version(server.txn(json!([get("n")])));
    limit_files(&server, None);
    eventually("the log has the version", || server.metric("log_bytes") > log_bytes);
    drop(server);
    assert!(version(folder.open().txn(json!([get("n")]))) >= seen);
}

#[test]
fn the_version_does_not_go_back_if_the_server_dies_during_the_outage() {
    let folder = Folder::new();
    let version = |reply: crate::http::Response| reply.ok()["version"].as_u64().unwrap();
    let server = Process::start(&folder, &[]);
    let mut seen = vec![version(server.txn(json!([put("n", 1)])))];
    fill_disk(&server, &folder);
    for _ in 0..5 {
        server.txn(json!([put("n", 2)])).error(507, "storage_failed", "undone");
    }
    for body in [
        json!({"ops": [get("n")]}),
        json!({"ops": [eval("print('with output')")], "read_only": true}),
        json!({"ops": [put("n", 3)], "dry_run": true}),
    ] {
        seen.push(version(server.request("POST /v1/txn", body.to_string())));
    }
    let id = server.request("POST /v1/txn/begin", "").ok()["id"].take();
    seen.push(version(
        server.request(&format!("POST /v1/txn/{}/commit", id.as_str().unwrap()), ""),
    ));
    drop(server);
    seen.push(version(folder.open().txn(json!([get("n")]))));
    assert!(seen.is_sorted(), "{seen:?}");
}

#[tokio::test]
async fn each_write_of_a_pipeline_is_told_its_own_fate() {
    let folder = Folder::new();
    let server = Process::start(&folder, &[]);
    let client = Client::connect(server.address.to_string()).await.unwrap();
    let add_all = async || {
        let mut pipeline = Pipeline::new();
        (0..300).for_each(|_| pipeline.run(Ops::new().add("n", 1)));
        let errors = client.pipeline(pipeline).await.into_iter().filter_map(Result::err);
        errors.inspect(|it| assert_eq!(it.code(), Some(ErrorCode::StorageFailed))).count()
    };
    assert_eq!(add_all().await, 0);
    fill_disk(&server, &folder);
    assert_eq!(add_all().await, 300);
    limit_files(&server, None);
    server.txn(json!([put("other", 1)])).ok();
    assert_eq!(add_all().await, 0);
    drop(server);
    assert_eq!(folder.open().contents(), json!({"n": 600, "other": 1}));
}
