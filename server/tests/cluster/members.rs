//! Founding, joining, removing and replacing nodes, and restarting them one by one.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::{Value, json};

use crate::failures::SetOnDrop;
use crate::fixture::{add, call, eventually, get, put};
use crate::nodes::{CALM, Cluster, Node, block_on};

fn command(node: &Node, arguments: &[&str]) -> Result<Value, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tinedb"));
    let output =
        command.env_clear().env("TINEDB_URL", node.url()).args(arguments).output().unwrap();
    serde_json::from_slice(&output.stdout).map_err(|_| String::from_utf8(output.stderr).unwrap())
}

fn names(node: &Node) -> Vec<String> {
    let state = command(node, &["cluster"]).unwrap();
    state["members"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["node"].as_str().unwrap().into())
        .collect()
}

/// Clients add to a counter for as long as `change` takes. None of their calls may fail or apply twice.
fn under_load(cluster: &mut Cluster, change: impl FnOnce(&mut Cluster)) {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (client, is_done) = (runtime.block_on(cluster.client()), AtomicBool::new(false));
    let add_until_done = async |is_open: bool| {
        let mut count = 0;
        while !is_done.load(SeqCst) {
            match is_open {
                true => {
                    client.transact(|txn| async move { txn.add("open", 1).await }).await.unwrap()
                }
                false => client.add("plain", 1).await.unwrap(),
            };
            count += 1;
        }
        count
    };
    let (one, other, open) = std::thread::scope(|scope| {
        let stop = SetOnDrop(&is_done);
        let load = scope.spawn(|| {
            runtime.block_on(async {
                tokio::join!(add_until_done(false), add_until_done(false), add_until_done(true))
            })
        });
        change(cluster);
        drop(stop);
        load.join().unwrap()
    });
    assert_eq!(
        cluster[cluster.leader()].insist(json!([get("plain"), get("open")])),
        json!([one + other, open])
    );
    cluster.assert_same_data();
}

#[test]
fn a_rolling_restart_fails_no_request() {
    under_load(&mut Cluster::start(CALM), |cluster| {
        for _ in 0..3 {
            let [leader, follower, _] = cluster.roles();
            let term = cluster[leader].state()["term"].as_u64().unwrap();
            cluster[leader].terminate();
            // Without a hand-over, the election would still be seconds away.
            assert!(cluster[follower].state()["term"].as_u64().unwrap() > term);
            cluster[leader].start();
            cluster[leader].await_ready();
        }
    });
}

#[test]
fn a_cluster_grows_to_five_and_shrinks_under_load() {
    let mut cluster = Cluster::start(&["--checkpoint-after", "4KiB", "--election-timeout", "1s"]);
    let added = [cluster.plan_node(), cluster.plan_node()];
    under_load(&mut cluster, |cluster| {
        let [leader, follower, other] = cluster.roles();
        eventually("the log is purged", || cluster[leader].metric("checkpoints_total") > 2);
        for node in added {
            cluster.join(node, follower);
            cluster[node].await_log("installed a snapshot");
        }
        [follower, other].into_iter().for_each(|node| cluster[node].kill());
        cluster[added[0]].insist(json!([put("on three of five", 1)]));
        cluster[other].start();
        cluster[other].await_ready();

        for node in [follower, leader] {
            command(&cluster[added[1]], &["cluster", "remove", &cluster[node].name]).unwrap();
        }
        eventually("it knows that it is out", || !cluster[leader].is_ready());
        cluster[leader].kill();
        let left = [other, added[0], added[1]].map(|node| cluster[node].name.clone());
        eventually("three are left", || names(&cluster[other]) == left);
        command(&cluster[other], &["cluster", "transfer", &left[2]]).unwrap();
        assert_eq!(cluster.leader(), added[1]);
        let error = command(&cluster[other], &["cluster", "remove", "nobody"]).unwrap_err();
        assert!(error.contains("no member is called"), "{error}");
    });
}

#[test]
fn a_leader_that_is_cut_off_cannot_remove_its_peers() {
    let cluster = Cluster::start(&[]);
    let [old, one, other] = cluster.roles();
    cluster.network.isolate(old);
    let remove = |node: usize| {
        cluster[old].send(&format!("DELETE /v1/cluster/members/{}", cluster[node].name), &[], "")
    };
    for mut removal in [remove(one), remove(other)] {
        removal.receive().error(503, "no_leader", "");
    }
    cluster[old].request("PUT /v1/kv/a", "1").error(503, "no_leader", "");
    cluster.network.heal();
    assert_eq!(cluster[old].get("a"), json!(null));
    assert!(cluster.nodes.iter().all(|node| names(node).len() == 3));
}

#[test]
fn a_node_that_lost_its_folder_is_told_how_to_join_again() {
    let mut cluster = Cluster::start(&[]);
    cluster[0].insist(json!([put("a", 1)]));
    // The first founder is the one that starts a cluster.
    for (wiped, other) in [(0, 1), (2, 0)] {
        let name = cluster[wiped].name.clone();
        let advice = format!("tinedb cluster remove {name}");
        cluster[wiped].wipe();
        let log = cluster[wiped].refusal();
        assert!(log.contains(&advice) && log.contains("--join"), "{log}");
        cluster[wiped].entry = vec!["--join".into(), cluster[other].peer_address.to_string()];
        assert!(cluster[wiped].refusal().contains(&advice));

        command(&cluster[other], &["cluster", "remove", &name]).unwrap();
        cluster.join(wiped, other);
        assert_eq!(cluster[wiped].get("a"), 1);
    }
    cluster.assert_same_data();
}

#[test]
fn a_single_servers_folder_of_the_first_format_becomes_a_cluster() {
    let mut cluster = Cluster::plan(1, &["--election-timeout", "1s"]);
    std::fs::create_dir(&cluster[0].folder).unwrap();
    let released = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/durability/format-1");
    for file in released.read_dir().unwrap().flatten() {
        std::fs::copy(file.path(), cluster[0].folder.join(file.file_name())).unwrap();
    }
    let alone = cluster[0].entry.clone();
    let added = [cluster.plan_node(), cluster.plan_node()];
    cluster[0].entry[1] = format!("{},node-b={}", alone[1], cluster[1].peer_address);
    assert!(cluster[0].refusal().contains("name only this node"));
    cluster[0].entry = alone;

    cluster[0].start();
    assert_eq!(cluster[0].insist(json!([add("bumped", 1)])), json!([2]));
    cluster[0].kill();
    cluster[0].start();
    cluster[0].request("DELETE /v1/cluster/members/node-a", "").error(
        400,
        "bad_request",
        "no majority",
    );
    added.into_iter().for_each(|node| cluster.join(node, 0));
    cluster.assert_same_data();
    cluster[0].terminate();
    assert_eq!(
        cluster[1].insist(json!([call("m.bump", json!([100])), get("overwritten")])),
        json!([102, "new"])
    );
    assert_eq!(cluster[2].keyed("once", json!([add("n", 1)])).ok()["version"], 12);

    let as_single = cluster[0].command().output().unwrap();
    assert!(
        String::from_utf8(as_single.stderr).unwrap().contains("belongs to a node of a cluster")
    );
    cluster[0].wipe();
    assert!(cluster[0].refusal().contains("tinedb cluster remove node-a"));
    assert_eq!(block_on(async { cluster.client().await.get("n").await.unwrap() }), Some(1));
    command(&cluster[1], &["cluster", "remove", "node-a"]).unwrap();
    cluster.join(0, 1);
    cluster[0].terminate();
    cluster[0].start();
    assert_eq!(cluster[0].get("n"), 1);
}

/// Two nodes with the key `a`, of which the first has founded the cluster alone, and leads.
fn grown_from_one() -> Cluster {
    let mut cluster = Cluster::plan(1, &["--election-timeout", "1s"]);
    let added = cluster.plan_node();
    cluster[0].start();
    cluster[0].await_ready();
    cluster.join(added, 0);
    cluster[0].insist(json!([put("a", 1)]));
    cluster
}

#[test]
fn a_sole_founder_that_lost_its_folder_founds_nothing_while_an_old_member_runs() {
    let mut cluster = grown_from_one();
    // Having just led, it is not called before its follower stands for election.
    cluster[0].wipe();
    let log = cluster[0].refusal();
    assert!(
        log.contains("tinedb cluster remove node-a") && !log.contains("leads in term"),
        "{log}"
    );

    cluster[1].kill();
    assert!(cluster[0].refusal().contains("--join"), "it has forgotten the call");
}

#[test]
fn a_sole_founder_that_founded_anew_stops_for_good_once_its_old_cluster_calls() {
    let mut cluster = grown_from_one();
    cluster[1].kill();
    cluster[0].wipe();
    cluster[0].start();
    cluster[0].await_ready();
    cluster[1].start();
    cluster[0].await_log("tinedb cluster remove node-a");

    // A supervisor would restart it, and `--join` is ignored in a folder that has a cluster.
    cluster.nodes.iter_mut().for_each(Node::kill);
    let joining = vec!["--join".into(), cluster[1].peer_address.to_string()];
    for entry in [cluster[0].entry.clone(), joining] {
        cluster[0].entry = entry;
        assert!(cluster[0].refusal().contains("on an empty folder"));
    }
    std::fs::remove_file(cluster[0].folder.join("refused")).unwrap();
    cluster[0].start();
    cluster[0].await_ready();
}

#[test]
fn a_survivors_backup_restores_into_a_new_cluster() {
    let mut old = Cluster::start(&[]);
    let [leader, survivor, other] = old.roles();
    old[survivor].request("PUT /v1/modules/m", "return { f = function() return kv.get('a') end }");
    old[survivor].insist(json!([put("a", 1)]));
    old.assert_same_data();
    [leader, other].into_iter().for_each(|node| old[node].wipe());
    let file = old.folder.path().join("last.backup");
    let file = file.to_str().unwrap();
    command(&old[survivor], &["--consistency", "stale", "backup", file]).unwrap();

    let new = Cluster::start(CALM);
    let [_, one, other] = new.roles();
    command(&new[one], &["restore", file]).unwrap();
    assert_eq!(command(&new[other], &["call", "m.f"]).unwrap(), 1);
    assert_eq!(new[other].digest().1, old[survivor].digest().1);
}

#[test]
fn flags_that_cannot_work_are_refused_with_the_way_out() {
    let mut cluster = Cluster::plan(1, &[]);
    let own = cluster[0].entry[1].clone();
    for (flags, words) in [
        (&["--cluster", "x=127.0.0.1:1"][..], "must name this node"),
        (&["--cluster", &format!("{own},{own}")], "twice"),
        (&["--cluster", &format!("{own},b=nowhere")], "HOST:PORT"),
        (&["--cluster", &format!("{own},b c=127.0.0.1:1")], "letters"),
        (&["--cluster", &own, "--fsync", "never"], "--fsync must be always"),
        (&["--cluster", &own, "--election-timeout", "1ms"], "--election-timeout"),
        (&[], "give --cluster or --join"),
    ] {
        cluster[0].entry = flags.iter().map(|&flag| flag.into()).collect();
        let log = cluster[0].refusal();
        assert!(log.contains(words), "{log}");
    }
    cluster[0].entry = vec!["--cluster".into(), own];
    cluster.start_all();
    cluster[0].terminate();
    (cluster[0].entry, cluster[0].name) = (Vec::new(), "node-z".into());
    assert!(cluster[0].refusal().contains("the folder of the node node-a"));
}
