//! Histories in which leases expire, while the usual transactions also read them.
//!
//! To adya a lease is a list. It is empty while its key is there, and its expiry is a transaction that
//! appends to it. That transaction begins when the clock reaches the deadline, and has ended once a
//! client has seen the key gone.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use tinedb::{Clock, Config, Server};
use tinedb_client::{Client, ErrorCode, Expiry, Ops};

use crate::history::{Access, Event, Outcome, assert_strictly_serializable};
use crate::perform::perform;
use crate::plan::{Action, KEYS_PER_GROUP, Part, Plan, Planner, Route};
use crate::{CLIENTS, HISTORIES, SPARE_HISTORIES, TRANSACTIONS_PER_CLIENT, metric, variable};

const LEASE: &str = "~lease";
/// One in so many of a client's turns lets the next lease expire.
const TURNS_PER_EXPIRY: u64 = 5;
/// Those that expire, and the later ones that a scan may reach.
const LEASES: u64 = CLIENTS * TRANSACTIONS_PER_CLIENT / TURNS_PER_EXPIRY + 2 * KEYS_PER_GROUP;
const EXPIRED: u64 = 1;

struct Run {
    planner: Planner,
    ticks: AtomicU64,
    /// Lease `n` expires at the time `n + 1`, so this is also the number of the next one to go.
    clock: Clock,
}

#[test]
fn histories_with_expiry_are_strictly_serializable() {
    let histories = HISTORIES * variable("TINEDB_TEST_SCALE").unwrap_or(1);
    let mut has_raced = false;
    for round in 1..=histories + SPARE_HISTORIES {
        let seed = variable("TINEDB_TEST_SEED").unwrap_or(round);
        println!("replay with TINEDB_TEST_SEED={seed}");
        let (mut config, clock) = (Config::default(), Clock::manual(0));
        (config.workers, config.enable_sleep, config.clock) = (4, true, clock.clone());
        config.backdate_commits = seed.is_multiple_of(2);
        let server = Server::spawn(config).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let events = runtime.block_on(record(&server.url(), clock, seed));
        assert_strictly_serializable(&events);

        assert!(metric(&server, "expired_keys_total") > 0, "no key expired");
        has_raced |= events.iter().any(|event| lost_to_an_expiry(event, &events));
        if round >= histories && has_raced {
            return;
        }
    }
    panic!("too easy to be a test, since no lease expired under a transaction that had read it");
}

/// Whether `event` was refused, and saw a lease that expired while it ran.
fn lost_to_an_expiry(event: &Event, events: &[Event]) -> bool {
    let saw = |lease: &str| {
        let is_sight =
            |it: &_| matches!(it, Access::Read(key, list) if key == lease && list.is_empty());
        event.accesses.iter().any(is_sight)
    };
    event.outcome == Outcome::Refused
        && events.iter().filter(|other| other.ended < event.ended).any(|other| {
            matches!(&other.accesses[..], [Access::Append(key, _)] if key.starts_with(LEASE) && saw(key))
        })
}

async fn record(url: &str, clock: Clock, seed: u64) -> Vec<Event> {
    let loader = Client::connect(url).await.unwrap();
    loader.put_module("lists", include_str!("lists.luau")).await.unwrap();
    let grant = |ops: Ops, number| ops.put_expiring(lease(number), [0], Expiry::AtMs(number + 1));
    loader.run((0..LEASES).fold(Ops::new(), grant)).await.unwrap();

    let run = Arc::new(Run { planner: Planner::default(), ticks: AtomicU64::new(0), clock });
    let (mut random, mut clients) = (Rng::with_seed(seed), tokio::task::JoinSet::new());
    for client in 0..CLIENTS {
        let connection = Client::connect(url).await.unwrap();
        let (run, mut random) = (run.clone(), random.fork());
        clients.spawn(async move {
            let mut events = Vec::new();
            for turn in 1..=TRANSACTIONS_PER_CLIENT {
                let began = run.ticks.fetch_add(1, SeqCst);
                let (outcome, accesses) = match turn % TURNS_PER_EXPIRY {
                    0 => (Outcome::Committed, vec![run.expire_next(&connection).await]),
                    _ => perform_with_leases(&connection, &run.plan(&mut random)).await,
                };
                let ended = run.ticks.fetch_add(1, SeqCst);
                events.push(Event { client, began, ended, outcome, accesses });
            }
            events
        });
    }
    clients.join_all().await.into_iter().flatten().collect()
}

async fn perform_with_leases(client: &Client, plan: &Plan) -> (Outcome, Vec<Access>) {
    let is_open_writer = matches!(plan.route, Route::Open) && !plan.options.read_only;
    match perform(client, plan).await {
        Ok((outcome, accesses)) => {
            (outcome, accesses.into_iter().map(with_lease_as_list).collect())
        }
        // It has read a lease that only a reservation kept past its deadline at `begin`.
        Err(error) if is_open_writer && error.code() == Some(ErrorCode::Conflict) => {
            (Outcome::Refused, Vec::new())
        }
        Err(error) => panic!("{error} in {plan:?}"),
    }
}

impl Run {
    /// A usual plan that also reads a lease which is about to expire or has just done so.
    fn plan(&self, random: &mut Rng) -> Plan {
        let number = (self.clock.now_ms() + random.u64(..3)).saturating_sub(1);
        let read = Part::Do(match random.bool() {
            true => Action::Read { key: lease(number) },
            false => Action::Scan { prefix: group_of(number), reverse: random.bool() },
        });
        let mut plan = self.planner.plan(random);
        if matches!(plan.route, Route::Bare) {
            plan.parts.clear();
        }
        // A wait ends at a time of the system's clock, which this server's clock never reaches.
        for part in &mut plan.parts {
            let actions = match part {
                Part::Do(action) => std::slice::from_mut(action),
                Part::Fork(actions) => actions,
                Part::Join(_) => continue,
            };
            for action in actions {
                if let Action::Await { key } = action {
                    *action = Action::Read { key: std::mem::take(key) };
                }
            }
        }
        plan.parts.push(read);
        plan
    }

    async fn expire_next(&self, client: &Client) -> Access {
        let key = lease(self.clock.now_ms());
        self.clock.advance(Duration::from_millis(1));
        // A lease outlasts its deadline only while a transaction has reserved it.
        while client.get::<Vec<u64>>(&*key).await.unwrap().is_some() {}
        Access::Append(key, EXPIRED)
    }
}

fn group_of(number: u64) -> String {
    format!("{LEASE}{}:", number / KEYS_PER_GROUP)
}

fn lease(number: u64) -> String {
    format!("{}{}", group_of(number), number % KEYS_PER_GROUP)
}

/// An absent key was read as an empty list. For a lease, it means that the expiry came first.
fn with_lease_as_list(access: Access) -> Access {
    match access {
        Access::Read(key, list) if key.starts_with(LEASE) => {
            Access::Read(key, Vec::from_iter(list.is_empty().then_some(EXPIRED)))
        }
        other => other,
    }
}
