//! One failure at a time, each of a kind that has cost other systems their data.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::{Resource, Rlimit, Signal, prlimit};
use serde_json::json;
use tinedb_client::{Client, Config, ErrorCode, Ops, Watch};

use crate::fixture::{add, eval, eventually, fork, get, put, race};
use crate::nodes::{CALM, Cluster, Node, block_on};

#[test]
fn nothing_is_lost_when_each_leader_is_killed_and_then_all_nodes_are() {
    let mut cluster = Cluster::start(&[]);
    for count in 1..=3 {
        cluster.make_leader(count - 1);
        let [leader, follower, _] = cluster.roles();
        assert_eq!(cluster[leader].insist(json!([add("n", 1)])), json!([count]));
        cluster[leader].kill();
        assert_eq!(cluster[follower].get("n"), count);
        cluster[leader].start();
        assert_eq!(cluster[leader].get("n"), count);
    }
    cluster[0].insist(json!([add("n", 1)]));
    cluster.nodes.iter_mut().for_each(Node::kill);
    cluster.nodes.iter_mut().for_each(Node::start);
    assert_eq!(race(3, |node| cluster[node].get("n")), [4, 4, 4]);
    cluster.assert_same_data();
}

#[test]
fn a_leader_that_is_cut_off_acknowledges_nothing_and_applies_nothing_twice() {
    let cluster = Cluster::start(&["--election-timeout", "1s"]);
    let [old, follower, _] = cluster.roles();
    cluster[old].insist(json!([put("n", 0)]));
    cluster.network.isolate(old);
    let body = json!({"ops": [add("n", 1)]}).to_string();
    let mut keyed = cluster[old].send("POST /v1/txn", &["Idempotency-Key: once"], body);
    let mut plain = cluster[old].send("PUT /v1/kv/plain", &[], "1");
    eventually("it has noticed", || cluster[old].state()["leader"].is_null());
    cluster[old].request("PUT /v1/kv/refused", "1").error(503, "no_leader", "");
    keyed.receive().error(504, "outcome_unknown", "idempotency key");
    plain.receive().error(504, "outcome_unknown", "");
    assert_eq!(cluster[old].request("GET /v1/kv/n?consistency=stale", "").ok(), 0);

    cluster[follower].insist(json!([add("n", 10)]));
    cluster.network.heal();
    cluster.make_leader(old);
    let resent = cluster[old].keyed("once", json!([add("n", 1)])).ok();
    assert_eq!(resent["results"], json!([11]));
    assert_eq!(cluster[follower].keyed("once", json!([add("n", 1)])).ok(), resent);
    assert_eq!(
        cluster[old].insist(json!([get("n"), get("plain"), get("refused")])),
        json!([11, null, null])
    );
    cluster.assert_same_data();
}

#[test]
fn puts_that_shared_a_lost_commit_reach_the_next_leader() {
    let cluster = Cluster::start(&["--election-timeout", "1s"]);
    let [old, follower, _] = cluster.roles();
    cluster[old].insist(json!([put("n", 0)]));
    let commits = cluster[old].metric("commits_total");
    let answers = block_on(async {
        // So that only the node can have sent them again.
        let config = Config::new().resend_writes(false);
        let client = Client::connect_with(cluster[old].url(), config).await.unwrap();
        let mut pipeline = tinedb_client::Pipeline::new();
        (0..8).for_each(|number| pipeline.put(format!("k{number}"), number));
        cluster.network.isolate(old);
        let mut answers = std::pin::pin!(client.pipeline(pipeline));
        while cluster[old].metric("commits_total") == commits {
            let moment = std::time::Duration::from_millis(5);
            assert!(tokio::time::timeout(moment, &mut answers).await.is_err());
        }
        assert_eq!(cluster[old].metric("commits_total"), commits + 1, "they share a commit");
        cluster.leader_other_than(old);
        assert_eq!(cluster[follower].insist(json!([get("k0"), put("n", 1)])), json!([null, null]));
        cluster.network.heal();
        answers.await
    });
    assert!(answers.iter().all(Result::is_ok), "{answers:?}");
    assert_eq!(["k0", "k7"].map(|key| cluster[follower].get(key)), [0, 7]);
    cluster.assert_same_data();
}

#[test]
fn a_failure_that_rests_on_a_pending_commit_ends_at_its_time_limit() {
    let cluster = Cluster::start(CALM);
    let leader = cluster.leader();
    let node = &cluster[leader];
    node.insist(json!([put("n", 0)]));
    let commits = node.metric("commits_total");
    cluster.network.isolate(leader);
    let _pending = node.send("PUT /v1/kv/n", &[], "1");
    eventually("the write is ordered", || node.metric("commits_total") > commits);
    let body = json!({"ops": [{"op": "check", "key": "n", "equals": 0}], "timeout_ms": 200});
    node.request("POST /v1/txn", body.to_string()).error(504, "timeout", "");
}

#[test]
fn a_write_whose_acknowledgements_are_lost_wins_once_under_the_next_leader() {
    let cluster = Cluster::start(&["--election-timeout", "1s"]);
    let [old, one, other] = cluster.roles();
    cluster[old].insist(json!([put("n", 0)]));
    cluster.assert_same_data();
    [one, other].into_iter().for_each(|node| cluster.network.hold(node, old));
    let mut write =
        cluster[old].send("POST /v1/txn", &[], json!({"ops": [add("n", 1)]}).to_string());
    cluster.leader_other_than(old);
    cluster.network.heal();
    let reply = write.receive();
    let count = cluster[one].get("n");
    assert!(
        if reply.status == 200 { count == 1 } else { reply.status == 504 && count != 2 },
        "{count}"
    );
    cluster.assert_same_data();
}

#[test]
fn a_node_that_was_paused_answers_with_what_is_fresh_or_with_an_error() {
    let cluster = Cluster::start(&[]);
    for (round, role) in [(1, 0), (2, 1)] {
        let roles = cluster.roles();
        let (paused, other) = (&cluster[roles[role]], &cluster[roles[2]]);
        assert_eq!(paused.insist(json!([put("n", -round)])), json!([null]));
        assert_eq!(paused.get("n"), -round);
        paused.signal(Signal::STOP);
        cluster.network.isolate(roles[role]);
        other.insist(json!([put("n", round)]));

        let check = json!({"op": "check", "key": "n", "min": 0});
        let txn = |op, read_only| json!({"ops": [op], "read_only": read_only}).to_string();
        let bodies = [txn(get("n"), true), txn(get("n"), false), txn(check, false)];
        let mut reads = Vec::from(bodies.map(|body| paused.send("POST /v1/txn", &[], body)));
        reads.extend(
            ["GET /v1/kv/n", "GET /v1/kv", "POST /v1/txn/begin"].map(|it| paused.send(it, &[], "")),
        );
        paused.signal(Signal::CONT);
        for mut read in reads {
            let reply = read.receive();
            assert!(matches!(reply.status, 503 | 504), "{}", reply.body);
        }
        cluster.network.heal();
        assert_eq!(paused.get("n"), round);
    }
}

#[test]
fn a_follower_that_was_cut_off_forces_no_election() {
    let cluster = Cluster::start(&["--election-timeout", "1s"]);
    let [leader, follower, _] = cluster.roles();
    let term = cluster[leader].state()["term"].take();
    cluster.network.isolate(follower);
    // It stands for election several times before this read gives up.
    let read = json!({"ops": [], "read_only": true, "timeout_ms": 5000}).to_string();
    cluster[follower].request("POST /v1/txn", read).error(503, "no_leader", "");
    cluster.network.heal();
    cluster[follower].await_ready();
    assert_eq!(cluster[follower].state()["term"], term);
}

#[test]
fn nobody_gets_anothers_reply_when_forwarding_breaks() {
    const CLIENTS: usize = 8;
    let cluster = Cluster::start(CALM);
    let (follower, is_done) = (&cluster[cluster.roles()[1]], AtomicBool::new(false));
    let unknown = std::sync::atomic::AtomicU64::new(0);
    race(CLIENTS + 1, |client| {
        if client == CLIENTS {
            for _ in 0..5 {
                let (commits, seen) = (follower.metric("log_groups_total"), unknown.load(SeqCst));
                eventually("writes go on", || follower.metric("log_groups_total") > commits + 5);
                eventually("a reply is lost", || {
                    cluster.network.break_connections();
                    std::thread::sleep(std::time::Duration::from_millis(100));
                    unknown.load(SeqCst) > seen
                });
            }
            return is_done.store(true, SeqCst);
        }
        let (key, mut least, mut most) = (format!("n{client}"), 0, 0);
        while !is_done.load(SeqCst) {
            let tag = format!("{client}:{most}");
            let reply =
                follower.txn(json!([add(&key, 1), eval(&format!("txn.sleep(5) return '{tag}'"))]));
            match reply.status {
                200 => assert_eq!(reply.results()[1], tag),
                504 => _ = unknown.fetch_add(1, SeqCst),
                _ => continue,
            }
            (least, most) = (least + u64::from(reply.status == 200), most + 1);
        }
        assert!((least..=most).contains(&follower.get(&key).as_u64().unwrap()));
    });
}

#[test]
fn a_node_that_is_killed_in_a_snapshot_recovers() {
    let mut cluster = Cluster::start(&["--checkpoint-after", "32KiB", "--election-timeout", "1s"]);
    let [leader, victim, _] = cluster.roles();
    let (address, snapshots) = (cluster[leader].address, cluster[victim].folder.join("snapshots"));
    let is_in_snapshot = || {
        let mut files = snapshots.read_dir().unwrap().flatten();
        files.any(|file| file.file_name().to_string_lossy().ends_with(".tmp"))
    };
    let log_folder = cluster[leader].folder.join("raft");
    let segments = || {
        let files = log_folder.read_dir().unwrap().flatten().map(|file| file.path());
        files.filter(|path| path.extension().is_some_and(|it| it == "log"))
    };
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = SetOnDrop(&is_done);
        scope.spawn(|| {
            let mut connection = crate::http::Connection::open(address);
            for number in (0..).take_while(|_| !is_done.load(SeqCst)) {
                let value = json!(format!("{number:0>10000}")).to_string();
                connection.send(&format!("PUT /v1/kv/{}", number % 8), &[], value).receive();
            }
        });
        for is_behind in [false, true, false, true] {
            if is_behind {
                cluster[victim].kill();
                let reached = segments().max();
                eventually("the log is purged", || segments().min() > reached);
                cluster[victim].start();
            }
            eventually("it writes or receives a snapshot", is_in_snapshot);
            cluster[victim].kill();
            cluster[victim].start();
            cluster[victim].await_ready();
        }
    });
    cluster.assert_same_data();
    assert!(cluster[victim].log().contains("installed a snapshot"));
}

pub struct SetOnDrop<'a>(pub &'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn a_node_with_a_full_disk_steps_back_and_returns_by_itself() {
    let cluster = Cluster::start(&[]);
    for role in [0, 1] {
        let full = cluster.roles()[role];
        let limit = |bytes| {
            let limit = Rlimit { current: bytes, maximum: None };
            prlimit(Some(cluster[full].pid()), Resource::Fsize, limit).unwrap();
        };
        limit(Some(10));
        let count = cluster[full].insist(json!([add("n", 1)]))[0].as_u64().unwrap();
        cluster[full].await_log("steps back");
        cluster.leader_other_than(full);
        assert_eq!(
            cluster[cluster.leader_other_than(full)].insist(json!([add("n", 1)])),
            json!([count + 1])
        );
        cluster[full].request("GET /readyz", "").error(503, "no_leader", "too large");

        limit(None);
        cluster[full].await_ready();
        assert_eq!(cluster[full].get("n"), count + 1);
        cluster.assert_same_data();
    }
}

#[test]
fn a_follower_with_a_full_disk_ends_its_streams_and_they_resume_without_a_gap() {
    let cluster = Cluster::start(&[]);
    let [leader, full, _] = cluster.roles().map(|node| &cluster[node]);
    leader
        .request("PUT /v1/modules/m", "return { f = function() return kv.get('n') or 0 end }")
        .ok();
    let limit = |bytes| {
        prlimit(Some(full.pid()), Resource::Fsize, Rlimit { current: bytes, maximum: None })
            .unwrap();
    };
    block_on(async {
        let config = Config::new().reconnect_time(std::time::Duration::ZERO);
        let client = Client::connect_with(full.url(), config).await.unwrap();
        let mut watcher = client.watch(Watch::prefix("n")).await.unwrap();
        let mut live = client.live::<i64>("m.f", ()).await.unwrap();
        assert_eq!(live.next().await.unwrap().unwrap().result, 0);

        limit(Some(10));
        leader.insist(json!([put("n", 1)]));
        // It still hears the leader, but silence would pass for an absence of commits.
        let ends = async { (watcher.next().await.unwrap_err(), live.next().await.unwrap_err()) };
        let (watch_end, live_end) =
            tokio::time::timeout(crate::http::PATIENCE, ends).await.unwrap();
        assert_eq!([watch_end.code(), live_end.code()], [Some(ErrorCode::NoLeader); 2]);
        full.request("GET /v1/watch?key=n", "").error(503, "no_leader", "");

        limit(None);
        full.await_ready();
        let resumed = client.watch(Watch::prefix("n").after(watcher.cursor().clone())).await;
        assert_eq!(&*resumed.unwrap().next().await.unwrap().changes[0].key, "n");
    });
}

#[test]
fn a_copy_that_was_queued_on_an_old_leader_does_not_run_when_that_leads_again() {
    let cluster = Cluster::start(&["--election-timeout", "2s"]);
    let [old, follower, next] = cluster.roles();
    let long = |state: &str| cluster[old].metric(&format!("{state}_transactions"));
    let sleep = json!({"ops": [eval("txn.sleep(600000)")], "read_only": true}).to_string();
    let busy = [(); 2].map(|()| cluster[old].send("POST /v1/txn", &[], &sleep));
    eventually("every worker is taken", || long("running") + long("queued") == 2);
    let check = json!({"op": "check", "key": "open", "exists": true});
    let body = json!({"ops": [fork("f", json!([])), check, put("late", 1)]}).to_string();
    let mut write = cluster[follower].send("POST /v1/txn", &["Idempotency-Key: 1"], body);
    eventually("it is queued", || long("running") + long("queued") == 3);

    cluster.make_leader(next);
    write.receive().error(422, "check_failed", "");
    cluster.make_leader(old);
    cluster[old].insist(json!([put("open", true)]));
    drop(busy);
    eventually("the first copy has ended", || long("running") + long("queued") == 0);
    assert_eq!(cluster[old].insist(json!([get("late")])), json!([null]));
}

/// `TINEDB_TEST_SCALE=32` makes the import 512 MB.
#[test]
fn a_large_import_and_busy_workers_cause_no_election_and_a_follower_catches_up() {
    let scale = std::env::var("TINEDB_TEST_SCALE").map_or(1, |it| it.parse().unwrap());
    let mut cluster = Cluster::start(&["--election-timeout", "2s", "--checkpoint-after", "4MiB"]);
    let [leader, follower, behind] = cluster.roles();
    let term = cluster[leader].state()["term"].take();
    cluster[behind].kill();
    let spin = json!({"ops": [eval("while true do end")], "timeout_ms": 4000}).to_string();
    let busy = [(); 2].map(|()| cluster[leader].send("POST /v1/txn", &[], &spin));
    block_on(async {
        let client = Client::connect(cluster[follower].url()).await.unwrap();
        let import = client.begin_bulk(false).await.unwrap();
        for batch in 0..16 * scale {
            let put = |ops: Ops, key| ops.put(format!("{batch}:{key}"), format!("{key:0>10000}"));
            import.run((0..100).fold(Ops::new(), put)).await.unwrap();
        }
        import.commit().await.unwrap();
    });
    busy.into_iter().for_each(|mut it| _ = it.receive().error(504, "timeout", ""));
    assert!(cluster[leader].metric("cluster_applied_entries") > 15 * scale, "it went as one entry");

    cluster[behind].start();
    eventually("it has caught up", || cluster[behind].metric("keys") == 1600 * scale);
    cluster.assert_same_data();
    assert_eq!(cluster[behind].state()["term"], term);
}

#[test]
fn a_reader_that_waits_is_not_answered_from_a_commit_without_a_majority() {
    let cluster = Cluster::start(&["--election-timeout", "1s"]);
    let [old, follower, _] = cluster.roles();
    cluster.network.isolate(old);
    let mut write = cluster[old].send("PUT /v1/kv/paid", &[], "1");
    eventually("it has noticed", || cluster[old].state()["leader"].is_null());
    let ops = json!([{"op": "check", "key": "paid", "exists": true, "wait": true}, get("paid")]);
    let body = json!({"ops": ops, "timeout_ms": 1000}).to_string();
    let read = cluster[old].request("POST /v1/txn?consistency=stale", &body);
    assert!([503, 504].contains(&read.status), "{read:?}");
    write.receive().error(504, "outcome_unknown", "");
    assert_eq!(cluster[follower].insist(json!([get("paid")])), json!([null]));
}
