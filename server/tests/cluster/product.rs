//! What a single server does, a cluster does through any node.

use std::time::Duration;

use serde_json::{Value, json};
use tinedb_client::{Client, Config, Consistency, ErrorCode, Expiry, Ops, Watch};

use crate::fixture::{add, call, eval, eventually, fail, fork, get, put};
use crate::nodes::{CALM, Cluster, Node, block_on};

const JOBS: &str = "
local jobs = {}
function jobs.bump(by: number): number return kv.add('bumped', by) end
function jobs.peek(): any return kv.get('job') or 'none' end
function jobs.take(): any
    local job = kv.get('job')
    if job == nil then txn.wait() end
    kv.delete('job')
    return job
end
return jobs";

fn begin(node: &Node, options: &str) -> String {
    let id = node.request("POST /v1/txn/begin", options).ok()["id"].take();
    format!("POST /v1/txn/{}", id.as_str().unwrap())
}

fn step(node: &Node, txn: &str, ops: Value) -> crate::http::Response {
    node.request(&format!("{txn}/ops"), json!({"ops": ops}).to_string())
}

#[test]
fn every_node_takes_every_request() {
    let cluster = Cluster::start(CALM);
    let [leader, one, other] = cluster.roles().map(|node| &cluster[node]);
    let state = one.state();
    assert_eq!((&state["node"], &state["leader"]), (&json!(one.name), &json!(leader.name)));
    for (member, node) in state["members"].as_array().unwrap().iter().zip(&cluster.nodes) {
        let role = if node.name == leader.name { "leader" } else { "follower" };
        assert_eq!(*member, json!({"node": node.name, "address": node.peer_address, "role": role}));
    }
    assert_eq!(leader.metric("cluster_role{role=\"leader\"}"), 1);
    assert_eq!(one.metric("cluster_term"), state["term"]);

    for (count, (writer, reader)) in (1..).zip([(one, other), (other, leader), (leader, one)]) {
        let written = writer.txn(json!([fork("f", json!([add("n", 1)]))])).ok();
        let body = json!({"ops": [get("n")], "read_only": true}).to_string();
        let read = reader.request("POST /v1/txn", body).ok();
        assert_eq!((&read["results"][0], &read["version"]), (&json!(count), &written["version"]));
    }
    one.txn(json!([fail()])).error(422, "check_failed", "");
    assert_eq!(one.txn(json!([eval("print('said')")])).ok()["output"], json!(["said"]));
    let dry_run = json!({"ops": [add("n", 1)], "dry_run": true}).to_string();
    assert_eq!(
        one.request("POST /v1/txn", dry_run).ok()["writes"],
        json!([{"key": "n", "value": 4}])
    );

    let first = one.keyed("once", json!([add("n", 1)])).ok();
    assert_eq!(other.keyed("once", json!([add("n", 1)])).ok(), first);
    let etag = one.request("GET /v1/kv/n", "").header("etag").unwrap().to_owned();
    let put_if =
        |node: &Node| node.send("PUT /v1/kv/n", &[&format!("If-Match: {etag}")], "9").receive();
    assert_eq!([put_if(other).status, put_if(one).status], [204, 412]);

    one.request("PUT /v1/modules/m", "return { f = function() return 1 end }").ok();
    let read_only = json!({"ops": [call("m.f", json!([]))], "read_only": true}).to_string();
    assert_eq!(other.request("POST /v1/txn", &read_only).results(), json!([1]));
    leader.request("PUT /v1/modules/m", "return { f = function() return 2 end }").ok();
    assert_eq!(other.request("POST /v1/txn", &read_only).results(), json!([2]));
    cluster.assert_same_data();
    assert_eq!(leader.metric(&format!("cluster_lag_entries{{node=\"{}\"}}", one.name)), 0);
}

#[test]
fn an_open_transaction_goes_on_through_any_node_until_its_leader_changes() {
    let cluster = Cluster::start(CALM);
    let roles = cluster.roles();
    let [leader, one, other] = roles.map(|node| &cluster[node]);
    let (writer, reader) = (begin(one, ""), begin(other, r#"{"read_only":true}"#));
    assert_eq!([leader, one, other].map(|node| node.metric("open_transactions")), [1, 0, 1]);
    step(other, &writer, json!([put("a", 1)])).ok();
    assert_eq!(step(leader, &writer, json!([get("a")])).results(), json!([1]));
    let commit = |node: &Node, txn: &str, key: &str| {
        node.send(&format!("{txn}/commit"), &[&format!("Idempotency-Key: {key}")], "").receive()
    };
    let committed = commit(one, &writer, "first").ok();
    assert_eq!(step(one, &reader, json!([get("a")])).results(), json!([null]));
    leader.request(&format!("{reader}/commit"), "").ok();

    let broken = begin(one, "");
    other.request(&format!("{broken}/ops"), "no JSON").error(400, "bad_request", "");
    eventually("the error has ended it", || leader.metric("open_transactions") == 0);

    let [unfinished, unkeyed] = [(); 2].map(|()| begin(one, ""));
    step(one, &unfinished, json!([put("b", 1)])).ok();
    cluster.make_leader(roles[1]);
    assert_eq!(commit(other, &writer, "first").ok(), committed);
    commit(other, &unfinished, "second").error(409, "conflict", "leader changed");
    other.request(&format!("{unkeyed}/commit"), "").error(410, "txn_expired", "");
    cluster.make_leader(roles[0]);
    commit(other, &unfinished, "second").error(409, "conflict", "leader changed");
    assert_eq!((other.get("a"), other.get("b")), (json!(1), json!(null)));
    one.request("POST /v1/txn/1f/commit", "").error(404, "not_found", "");
}

#[test]
fn a_forwarded_request_has_its_callers_rights() {
    let mut cluster = Cluster::plan(3, CALM);
    let tokens = cluster.folder.path().join("tokens");
    std::fs::write(&tokens, "full\nviewer read-only\nother read-only\n").unwrap();
    cluster
        .nodes
        .iter_mut()
        .for_each(|it| it.variables.push(("TINEDB_TOKEN_FILE", tokens.clone().into())));
    cluster.start_all();
    let send = |node: &Node, token: &str, line: &str, body: Value| {
        node.send(line, &[&format!("Authorization: Bearer {token}")], body.to_string()).receive()
    };
    let id_of = |token| send(&cluster[0], token, "POST /v1/txn/begin", json!({})).ok()["id"].take();
    let [writers, viewers] = ["full", "viewer"].map(id_of);
    for node in &cluster.nodes {
        let ops = |token, id: &Value, op| {
            send(
                node,
                token,
                &format!("POST /v1/txn/{}/ops", id.as_str().unwrap()),
                json!({"ops": [op]}),
            )
        };
        ops("viewer", &writers, put("a", 1)).error(403, "forbidden", "another token");
        ops("other", &viewers, get("a")).error(403, "forbidden", "another token");
        ops("viewer", &viewers, get("a")).ok();
        ops("full", &writers, get("a")).ok();
        send(node, "viewer", "POST /v1/txn", json!({"ops": [put("a", 1)]})).error(
            403,
            "forbidden",
            "",
        );
        send(node, "viewer", "PUT /v1/cluster/leader", json!({"node": node.name})).error(
            403,
            "forbidden",
            "",
        );
        send(node, "full", "PUT /v1/kv/b", json!(1)).done();
    }
}

#[test]
fn hanging_up_on_a_follower_cancels_the_transaction_on_the_leader() {
    let cluster = Cluster::start(CALM);
    let [leader, follower, _] = cluster.roles().map(|node| &cluster[node]);
    let body = json!({"ops": [put("a", 1), eval("txn.sleep(600000)")]}).to_string();
    let connection = follower.send("POST /v1/txn", &[], body);
    eventually("it runs", || leader.metric("running_transactions") == 1);
    drop(connection);
    eventually("it has ended", || leader.metric("running_transactions") == 0);
    assert_eq!(follower.get("a"), json!(null));
}

#[test]
fn detached_futures_expiry_and_watches_outlive_a_leader() {
    let mut cluster = Cluster::start(&[]);
    let [leader, one, other] = cluster.roles();
    block_on(async {
        let config = Config::new().reconnect_time(Duration::from_secs(60));
        let client = cluster.client().await;
        client.put_module("jobs", JOBS).await.unwrap();
        let detached = client.run(Ops::new().detach("jobs.bump", (5,))).await.unwrap();
        let handle: String = detached.results.get(0).unwrap();
        let mut watcher = client.watch(Watch::prefix("w:")).await.unwrap();
        let start = watcher.cursor().clone();
        client.run(Ops::new().put_expiring("w:1", 1, Expiry::TtlMs(500))).await.unwrap();
        let mut seen = vec![watcher.next().await.unwrap()];

        cluster[leader].kill();
        seen.push(watcher.next().await.unwrap());
        assert!(seen[1].changes[0].expired);
        client.put("w:2", 2).await.unwrap();
        seen.push(watcher.next().await.unwrap());
        let joined = client.run(Ops::new().join_detached(handle)).await.unwrap();
        assert_eq!(joined.results.get::<i64>(0).unwrap(), 5);

        for node in [one, other] {
            let client = Client::connect_with(cluster[node].url(), config.clone()).await.unwrap();
            let mut again = client.watch(Watch::prefix("w:").after(start.clone())).await.unwrap();
            for commit in &seen {
                assert_eq!(again.next().await.unwrap(), *commit);
            }
            // No request that starts after a deadline sees the key, on a follower either.
            client.run(Ops::new().put_expiring("brief", 1, Expiry::TtlMs(1))).await.unwrap();
            tokio::time::sleep(Duration::from_millis(2)).await;
            assert_eq!(client.get::<i64>("brief").await.unwrap(), None);
        }
    });
    cluster.assert_same_data();
}

#[test]
fn waiters_and_live_procedures_follow_commits_on_any_node_and_across_a_transfer() {
    let cluster = Cluster::start(CALM);
    let [leader, one, other] = cluster.roles();
    cluster[one].request("PUT /v1/modules/jobs", JOBS).ok();
    block_on(async {
        let client = Client::connect(cluster[other].url()).await.unwrap();
        let mut live = client.live::<String>("jobs.peek", ()).await.unwrap();
        assert_eq!(live.next().await.unwrap().unwrap().result, "none");

        let check = json!({"op": "check", "key": "bumped", "exists": true, "wait": true});
        let body = json!({"ops": [check], "read_only": true}).to_string();
        let mut reader = cluster[other].send("POST /v1/txn", &[], body);
        let take = json!({"ops": [call("jobs.take", json!([]))]}).to_string();
        let mut taker = cluster[other].send("POST /v1/txn", &[], take);
        eventually("both wait", || {
            [leader, other].iter().all(|&it| cluster[it].metric("waiters") == 1)
        });
        cluster.make_leader(one);

        cluster[leader].txn(json!([put("job", "first"), put("bumped", 1)])).ok();
        assert_eq!(taker.receive().results(), json!(["first"]));
        reader.receive().ok();
        cluster[one].txn(json!([put("job", "second")])).ok();
        while live.next().await.unwrap().unwrap().result != "second" {}
    });
}

#[test]
fn a_forwarded_waiter_leaves_with_its_client_and_moves_when_a_node_stops() {
    let mut cluster = Cluster::start(CALM);
    let [leader, follower, _] = cluster.roles();
    cluster[leader].request("PUT /v1/modules/jobs", JOBS).ok();
    let take = json!({"ops": [call("jobs.take", json!([]))]}).to_string();
    let waiters = |node: &Node, count| {
        eventually("it has so many waiters", || node.metric("waiters") == count)
    };
    let leaving = cluster[follower].send("POST /v1/txn", &["Idempotency-Key: 1"], &take);
    waiters(&cluster[leader], 1);
    drop(leaving);
    waiters(&cluster[leader], 0);

    let mut at_leader = cluster[leader].send("POST /v1/txn", &["Idempotency-Key: 2"], &take);
    let mut forwarded = cluster[follower].send("POST /v1/txn", &[], &take);
    waiters(&cluster[leader], 2);
    cluster[leader].terminate();
    at_leader.receive().error(503, "no_leader", "stopping");
    cluster[follower].txn(json!([put("job", "only")])).ok();
    assert_eq!(forwarded.receive().results(), json!(["only"]));
}

#[test]
fn without_a_majority_only_stale_reads_are_answered() {
    let mut cluster = Cluster::start(&[]);
    let [leader, one, other] = cluster.roles();
    cluster[one].insist(json!([put("a", 1)]));
    assert_eq!(cluster[one].get("a"), 1);
    block_on(async {
        let config = Config::new().reconnect_time(Duration::ZERO);
        let client = Client::connect_with(cluster[one].url(), config).await.unwrap();
        let mut watcher = client.watch(Watch::prefix("")).await.unwrap();
        [leader, other].into_iter().for_each(|node| cluster[node].kill());

        let node = &cluster[one];
        eventually("it knows of no leader", || node.state()["leader"].is_null());
        let [mut read, mut write] = [("GET /v1/kv/a", ""), ("PUT /v1/kv/a", "2")]
            .map(|(line, body)| node.send(line, &[], body));
        assert_eq!(client.put("a", 3).await.unwrap_err().code(), Some(ErrorCode::NoLeader));
        read.receive().error(503, "no_leader", "nothing was applied");
        write.receive().error(503, "no_leader", "nothing was applied");
        assert_eq!(watcher.next().await.unwrap_err().code(), Some(ErrorCode::NoLeader));
        assert_eq!(
            ["GET /healthz", "GET /readyz"].map(|it| node.request(it, "").status),
            [200, 503]
        );

        assert_eq!(node.request("GET /v1/kv/a?consistency=stale", "").ok(), 1);
        assert_eq!(
            node.request("GET /v1/kv?consistency=stale&limit=1", "").ok()["items"][0]["value"],
            1
        );
        let stale = |op| {
            node.request("POST /v1/txn", json!({"ops": [op], "consistency": "stale"}).to_string())
        };
        assert_eq!(stale(get("a")).results(), json!([1]));
        stale(put("a", 2)).error(400, "bad_request", "");
        node.request("PUT /v1/kv/a?consistency=stale", "2").error(
            400,
            "bad_request",
            "cannot write",
        );
        node.request("GET /v1/kv/a?consistency=old", "").error(400, "bad_request", "\"stale\"");
        assert_eq!(client.with_consistency(Consistency::Stale).get("a").await.unwrap(), Some(1));
    });
    cluster[one].terminate();
    cluster[one].start();
    assert_eq!(cluster[one].request("GET /v1/kv/a?consistency=stale", "").ok(), 1);
}

#[test]
fn a_single_server_is_ready_and_has_no_cluster() {
    let db = crate::fixture::Db::new();
    db.put("a", 1);
    db.request("GET /readyz", "").ok();
    assert_eq!(db.request("GET /v1/kv/a?consistency=stale", "").ok(), 1);
    db.request("GET /v1/cluster", "").error(404, "not_found", "--node");
    db.request("DELETE /v1/cluster/members/a", "").error(404, "not_found", "--node");
    let urls = format!("{0},{0}", db.0.url());
    assert!(block_on(Client::connect(urls)).unwrap_err().to_string().contains("single server"));
}

#[test]
fn a_pipeline_of_writes_goes_through_any_node() {
    let cluster = Cluster::start(CALM);
    for (round, node) in (1..).zip(cluster.roles().map(|node| &cluster[node])) {
        let mut pipeline = tinedb_client::Pipeline::new();
        for place in 0..100 {
            pipeline.put(format!("k{place}"), round);
            pipeline.run(Ops::new().add("count", 1));
        }
        let answers =
            block_on(async { Client::connect(node.url()).await.unwrap().pipeline(pipeline).await });
        assert!(answers.iter().all(Result::is_ok), "{answers:?}");
        assert_eq!(["k0", "k99", "count"].map(|key| node.get(key)), [round, round, 100 * round]);
    }
    cluster.assert_same_data();
}
