//! Clients append to lists while nodes are killed, paused, cut off and replaced. adya checks that what
//! they saw is strictly serializable, and the nodes' data is compared at the end.
//!
//! `TINEDB_TEST_FAULTS` sets the number of faults, and `TINEDB_TEST_SEED` their choice.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;
use tinedb_client::{Client, Config, Error, ErrorCode, Options, Ordering, Scan};

use crate::failures::SetOnDrop;
use crate::fixture::eventually;
use crate::history::{Access, Event, Outcome, assert_strictly_serializable};
use crate::nodes::{Cluster, block_on};
use crate::perform::perform;
use crate::plan::{Action, Part, Plan, Planner, Route};

/// Each history has a cluster of its own, since adya's time grows faster than a history.
const FAULTS_PER_HISTORY: usize = 18;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Pause,
    Isolate,
    Deafen,
    Mute,
    JumpClock,
    Replace,
    Restart,
    KillAll,
}

const FAULTS: [Fault; 9] = {
    use Fault::*;
    [Kill, Pause, Isolate, Deafen, Mute, JumpClock, Replace, Restart, KillAll]
};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Resends,
    SendsOnce,
    /// Reads the list of the last acknowledged append. No write holds it up, so it goes on asking a
    /// node that has fallen behind.
    Chases,
}

#[derive(Default)]
struct Load {
    planner: Planner,
    clock: AtomicU64,
    processes: AtomicU64,
    writes: AtomicU64,
    last_written: Mutex<Option<String>>,
    is_done: AtomicBool,
}

#[test]
fn histories_under_faults_are_strictly_serializable() {
    let variable = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let seed = variable("TINEDB_TEST_SEED").unwrap_or(1);
    let count = variable("TINEDB_TEST_FAULTS").map_or(FAULTS.len(), |count| count as usize);
    println!("replay with TINEDB_TEST_SEED={seed} TINEDB_TEST_FAULTS={count}");
    let mut random = Rng::with_seed(seed);
    let mut faults: Vec<_> = FAULTS.into_iter().cycle().take(count).collect();
    random.shuffle(&mut faults);
    faults.chunks(FAULTS_PER_HISTORY).for_each(|faults| check_history(faults, &mut random));
}

/// Debian's libfaketime, which moves a process's wall clock by what a file says.
fn faketime() -> Option<PathBuf> {
    let folders = std::fs::read_dir("/usr/lib").ok()?.flatten();
    folders.map(|it| it.path().join("faketime/libfaketimeMT.so.1")).find(|path| path.exists())
}

fn check_history(faults: &[Fault], random: &mut Rng) {
    let mut cluster = Cluster::plan(3, &["--checkpoint-after", "32KiB"]);
    for node in &mut cluster.nodes {
        let offset_file = node.folder.with_extension("clock");
        std::fs::write(&offset_file, "+0").unwrap();
        node.variables.extend(faketime().map(|library| ("LD_PRELOAD", library.into())));
        node.variables.extend([
            ("FAKETIME_TIMESTAMP_FILE", offset_file.into()),
            ("FAKETIME_CACHE_DURATION", "1".into()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ]);
    }
    cluster.start_all();
    let source = include_str!("../histories/lists.luau");
    block_on(async { cluster.client().await.put_module("lists", source).await.unwrap() });

    // One client of each kind stays with each node, whatever happens to it, and one fails over.
    let urls = cluster.urls().into_iter().chain([cluster.urls().join(",")]);
    let (load, kinds) = (Load::default(), [Kind::Resends, Kind::SendsOnce, Kind::Chases]);
    let clients: Vec<_> = (urls.flat_map(|url| kinds.map(|kind| (url.clone(), kind))))
        .map(|(url, kind)| load.run_client(url, kind, random.fork()))
        .collect();
    let mut events: Vec<_> = std::thread::scope(|scope| {
        let stop = SetOnDrop(&load.is_done);
        let clients = scope.spawn(|| block_on(join_all(clients)));
        for &fault in faults {
            load.await_writes();
            inject(&mut cluster, &load, fault, random);
            cluster.nodes.iter().for_each(|node| node.await_ready());
        }
        load.await_writes();
        drop(stop);
        clients.join().unwrap().into_iter().flatten().collect()
    });
    cluster.assert_same_data();
    events.push(block_on(load.read_all(&cluster, &events)));
    drop(cluster);

    let count = |outcome| events.iter().filter(|event| event.outcome == outcome).count();
    let counts = [Outcome::Committed, Outcome::Refused, Outcome::Unknown].map(count);
    println!("{} faults; committed, refused, unknown: {counts:?}", faults.len());
    assert_strictly_serializable(&events);
}

fn inject(cluster: &mut Cluster, load: &Load, fault: Fault, random: &mut Rng) {
    let role = [0, 0, 0, 1, 2][random.usize(..5)];
    let victim = cluster.roles()[role];
    let others = [(victim + 1) % 3, (victim + 2) % 3];
    println!(
        "{fault:?} {}, {}",
        cluster[victim].name,
        if role == 0 { "the leader" } else { "a follower" }
    );
    let go_on_without = |cluster: &Cluster| {
        cluster.leader_other_than(victim);
        load.await_writes();
    };
    match fault {
        Fault::Kill | Fault::Restart => {
            match fault {
                Fault::Kill => cluster[victim].kill(),
                _ => cluster[victim].terminate(),
            }
            go_on_without(cluster);
            cluster[victim].start();
        }
        Fault::Pause => {
            cluster[victim].signal(Signal::STOP);
            go_on_without(cluster);
            cluster[victim].signal(Signal::CONT);
        }
        Fault::Isolate | Fault::Deafen | Fault::Mute => {
            for other in others {
                match fault {
                    Fault::Deafen => cluster.network.hold(other, victim),
                    Fault::Mute => cluster.network.hold(victim, other),
                    _ => cluster.network.isolate(victim),
                }
            }
            go_on_without(cluster);
            cluster.network.heal();
        }
        Fault::JumpClock if faketime().is_none() => {
            println!("skipped: libfaketime is not installed")
        }
        // Less than the life of an idempotency record, which is all that clocks are trusted for.
        Fault::JumpClock => {
            let (node, offset) =
                (&cluster[victim], random.i64(10..120) * [-1, 1][random.usize(..2)]);
            std::fs::write(node.folder.with_extension("clock"), format!("{offset:+}")).unwrap();
            let now =
                json!({"ops": [crate::fixture::eval("return txn.now()")], "consistency": "stale"});
            eventually("its clock has jumped", || {
                let own_ms = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
                let its_ms = node.request("POST /v1/txn", now.to_string()).results()[0].as_i64();
                (its_ms.unwrap() - own_ms - offset * 1000).abs() < 5000 || offset < 0
            });
        }
        Fault::Replace => {
            cluster[victim].wipe();
            let line = format!("DELETE /v1/cluster/members/{}", cluster[victim].name);
            eventually("it is removed", || {
                matches!(cluster[others[0]].request(&line, "").status, 204 | 404)
            });
            cluster.join(victim, others[random.usize(..2)]);
        }
        Fault::KillAll => {
            cluster.nodes.iter().for_each(|node| node.signal(Signal::KILL));
            cluster.nodes.iter_mut().for_each(|node| node.kill());
            cluster.nodes.iter_mut().for_each(|node| node.start());
        }
    }
}

impl Load {
    fn await_writes(&self) {
        let before = self.writes.load(SeqCst);
        eventually("writes are acknowledged", || self.writes.load(SeqCst) >= before + 20);
    }

    fn plan(&self, kind: Kind, random: &mut Rng) -> Option<Plan> {
        if kind == Kind::Chases {
            let read = Part::Do(Action::Read { key: self.last_written.lock().unwrap().clone()? });
            return Some(Plan { route: Route::Bare, options: Options::new(), parts: vec![read] });
        }
        let mut plan = self.planner.plan(random);
        // Without a reply, nobody could tell where a weakly ordered future took effect.
        plan.options.ordering = Ordering::Strong;
        Some(plan)
    }

    async fn run_client(&self, url: String, kind: Kind, mut random: Rng) -> Vec<Event> {
        let resends = kind == Kind::Resends;
        let limit = Duration::from_millis(if resends { 6000 } else { 700 });
        let config = Config::new().timeout(limit).reconnect_time(limit).resend_writes(resends);
        let (mut events, mut connection) = (Vec::new(), None);
        let mut process = self.processes.fetch_add(1, SeqCst);
        while !self.is_done.load(SeqCst) {
            // This keeps the history short enough to check, and the clients' pace apart.
            tokio::time::sleep(Duration::from_millis(random.u64(5..40))).await;
            if connection.is_none() {
                connection =
                    Client::connect_with(&url, config.clone().connect_timeout(limit)).await.ok();
            }
            let Some(client) = &connection else { continue };
            let Some(plan) = self.plan(kind, &mut random) else { continue };
            let began = self.clock.fetch_add(1, SeqCst);
            let (outcome, accesses) = match perform(client, &plan).await {
                Ok(performed) => performed,
                Err(Error::OutcomeUnknown(_)) => (Outcome::Unknown, appends(&plan)),
                Err(error) => {
                    use ErrorCode::{Conflict, NoLeader, OutcomeUnknown, TxnExpired};
                    let codes = [Conflict, NoLeader, OutcomeUnknown, TxnExpired];
                    assert!(error.code().is_none_or(|code| codes.contains(&code)), "{error}");
                    (Outcome::Refused, appends(&plan))
                }
            };
            let ended = self.clock.fetch_add(1, SeqCst);
            if outcome == Outcome::Committed
                && let Some(Access::Append(key, _)) = appends(&plan).pop()
            {
                *self.last_written.lock().unwrap() = Some(key);
                self.writes.fetch_add(1, SeqCst);
            }
            events.push(Event { client: process, began, ended, outcome, accesses });
            if outcome == Outcome::Unknown {
                process = self.processes.fetch_add(1, SeqCst);
            }
        }
        events
    }

    /// A last transaction, which shows any acknowledged append that is lost and any refused one that is not.
    async fn read_all(&self, cluster: &Cluster, earlier: &[Event]) -> Event {
        let began = self.clock.fetch_add(1, SeqCst);
        let mut lists = BTreeMap::new();
        for access in earlier.iter().flat_map(|event| &event.accesses) {
            let (Access::Read(key, _) | Access::Append(key, _)) = access;
            lists.insert(key.clone(), Vec::new());
        }
        let snapshot = cluster.client().await.begin_bulk(true).await.unwrap();
        let items = snapshot.scan::<Vec<u64>>(Scan::all().start("a")).collect().await.unwrap();
        lists.extend(items.into_iter().map(|item| (item.key.to_string(), item.value)));
        Event {
            client: self.processes.fetch_add(1, SeqCst),
            began,
            ended: self.clock.fetch_add(1, SeqCst),
            outcome: Outcome::Committed,
            accesses: lists.into_iter().map(|(key, list)| Access::Read(key, list)).collect(),
        }
    }
}

/// What `plan` appends if it commits.
fn appends(plan: &Plan) -> Vec<Access> {
    let actions = plan.parts.iter().flat_map(|part| match part {
        Part::Do(action) => std::slice::from_ref(action),
        Part::Fork(actions) => &actions[..],
        Part::Join(_) => &[],
    });
    let append = |action: &Action| match action {
        Action::Append { key, item, .. } | Action::Sweep { key, item, .. } => {
            Some(Access::Append(key.clone(), *item))
        }
        _ => None,
    };
    actions.filter_map(append).collect()
}
