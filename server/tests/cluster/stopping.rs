//! What becomes of the requests on a node that gets SIGTERM. Each can go on at another node, so none
//! may be told that it was cancelled.

use serde_json::{Value, json};
use tinedb_proto::{Action, ErrorCode, Limits, json::decode_txn};

use crate::clients::{reply, send_as_released};
use crate::fixture::{eval, eventually, put};
use crate::nodes::{CALM, Cluster};

fn waiting(options: Value) -> String {
    let mut body = options;
    body["ops"] = json!([{"op": "check", "key": "never", "exists": true, "wait": true}]);
    body.to_string()
}

#[test]
fn a_node_that_stops_sends_every_kind_of_waiter_elsewhere() {
    let mut cluster = Cluster::start(CALM);
    let kinds = [json!({}), json!({"read_only": true}), json!({"consistency": "stale"})];
    let bodies = kinds.map(waiting);
    // A follower has forwarded the writers, as a leader does with those that come after its hand-over.
    for role in [1, 0] {
        let node = cluster.roles()[role];
        let mut by_http = bodies.clone().map(|body| cluster[node].send("POST /v1/txn", &[], body));
        let by_wire = bodies.clone().map(|body| {
            let (ops, options) = decode_txn(body.as_bytes(), &Limits::default()).unwrap();
            send_as_released(&cluster[node], Action::Txn { ops, options }, None)
        });
        let waiters = |cluster: &Cluster| {
            let running = cluster.nodes.iter().filter(|node| node.is_running());
            running.map(|node| node.metric("waiters")).sum::<u64>()
        };
        eventually("they all wait", || waiters(&cluster) == 6);

        cluster[node].terminate();
        let codes = by_http.each_mut().map(|it| it.receive().body.contains("no_leader"));
        let refused = [(); 3].map(|()| Some(Err(ErrorCode::NoLeader)));
        assert_eq!((codes, by_wire.map(reply)), ([true; 3], refused), "role {role}");
        eventually("none is left", || waiters(&cluster) == 0);
        cluster[node].start();
        cluster[node].await_ready();
    }
}

#[test]
fn a_forwarded_transaction_that_runs_on_a_stopping_leader_moves_to_the_next() {
    let mut cluster = Cluster::start(CALM);
    let [leader, follower, _] = cluster.roles();
    let body = json!({"ops": [put("a", 1), eval("txn.sleep(600000)")]}).to_string();
    let _client = cluster[follower].send("POST /v1/txn", &["Idempotency-Key: 1"], body);
    eventually("it runs", || cluster[leader].metric("running_transactions") == 1);
    cluster[leader].terminate();
    let next = cluster.leader();
    eventually("it runs again", || cluster[next].metric("running_transactions") == 1);
}
