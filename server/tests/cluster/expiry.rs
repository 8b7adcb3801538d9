//! Keys that are overdue by a follower's clock, and that no leader has deleted.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Value, json};
use tinedb::{Clock, Server};
use tinedb_client::{Client, Consistency, Scan};

use crate::fixture::{eval, eventually, fork, get, join, put};
use crate::nodes::{CALM, Cluster, Node, block_on};

const KEYS: usize = 100;

/// Of two nodes the first leads, and the second's clock is past the deadlines of the odd keys.
fn with_a_fast_follower() -> (Cluster, Server) {
    let mut cluster = Cluster::plan(2, CALM);
    let clock = Clock::manual(UNIX_EPOCH.elapsed().unwrap().as_millis() as u64);
    cluster[0].start();
    let follower = cluster[1].embed(&clock);
    cluster[1].await_ready();
    cluster.make_leader(0);
    let puts = (0..KEYS).map(|number| {
        let mut put = put(&format!("k{number:02}"), number);
        put["ttl_ms"] = json!([7_200_000, 600_000][number % 2]);
        put
    });
    cluster[0].insist(puts.collect());
    assert_eq!(cluster[1].get("k01"), 1);
    clock.advance(Duration::from_secs(3600));
    (cluster, follower)
}

/// How many keys an export through `node` holds, and what `meanwhile` gives while it is open.
fn export<T>(node: &Node, consistency: Consistency, meanwhile: impl Fn() -> T) -> (usize, T) {
    block_on(async {
        let client = Client::connect(node.url()).await.unwrap().with_consistency(consistency);
        let snapshot = client.begin_bulk(true).await.unwrap();
        let items = snapshot.scan::<Value>(Scan::all()).collect().await.unwrap();
        let seen = meanwhile();
        snapshot.commit().await.unwrap();
        (items.len(), seen)
    })
}

#[test]
fn a_follower_leaves_reads_and_exports_of_overdue_keys_to_the_leader() {
    let (cluster, _follower) = with_a_fast_follower();
    assert_eq!(cluster[1].get("k01"), 1);
    let open = || [0, 1].map(|node| cluster[node].metric("open_transactions"));
    assert_eq!(export(&cluster[1], Consistency::default(), open), (KEYS, [1, 0]));
    eventually("it has ended", || open() == [0, 0]);
}

#[test]
fn without_a_majority_a_stale_read_passes_over_overdue_keys() {
    let (mut cluster, _follower) = with_a_fast_follower();
    cluster[0].kill();
    let node = &cluster[1];
    node.request("GET /v1/kv/k01?consistency=stale", "").error(404, "not_found", "");
    assert_eq!(node.request("GET /v1/kv/k02?consistency=stale", "").ok(), 2);
    let page = node.request("GET /v1/kv?consistency=stale&start=k01&limit=1", "").ok();
    assert_eq!(page["items"], json!([{"key": "k02", "value": 2}]));

    let sum = eval("local sum = 0 for _, n in kv.scan({}) do sum += n end return sum");
    let ops = json!([fork("f", json!([get("k03")])), join("f"), {"op": "count"}, sum]);
    let expected = json!([null, [null], KEYS / 2, (0..KEYS).step_by(2).sum::<usize>()]);
    let body = json!({"ops": ops, "consistency": "stale"}).to_string();
    assert_eq!(node.request("POST /v1/txn", body).results(), expected);
    let open = node.request("POST /v1/txn/begin", r#"{"consistency":"stale"}"#).ok()["id"].take();
    let line = format!("POST /v1/txn/{}/ops", open.as_str().unwrap());
    assert_eq!(node.request(&line, json!({"ops": ops}).to_string()).results(), expected);
    assert_eq!(export(node, Consistency::Stale, || ()).0, KEYS / 2);

    let ops = json!([eval("kv.put('k01', 1)")]);
    let body = json!({"ops": ops, "consistency": "stale", "timeout_ms": 5000}).to_string();
    node.request("POST /v1/txn", body).error(400, "bad_request", "read");
    node.request(&line, json!({"ops": ops}).to_string()).error(400, "bad_request", "read");
}
