//! The list of cases, and how each kind is run.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;
use tinedb_client::{Client, Expiry, Ops};
use tinedb_proto::{Options, Ordering, Scan};

use super::requests::Series;
use crate::own_server::OwnServer;

pub const PREFIX: &str = "k:";

pub struct Case {
    pub name: String,
    /// How many of the cheapest steps one of its steps is worth. Its n is that much smaller.
    pub step_cost: u32,
    work: Work,
}

enum Work {
    /// A function of `loops.luau`.
    Procedure(&'static str, Ordering),
    /// One transaction, with these operations for each step.
    Operations(Step),
    Requests(Series),
}

type Step = fn(Ops, usize) -> Ops;

const PROCEDURES: &[&str] = &[
    "get",
    "put",
    "put_one_key",
    "insert",
    "insert_descending",
    "insert_scattered",
    "add",
    "delete",
    "patch",
    "put_expiring",
    "expire",
    "expiry",
    "count",
    "short_counts",
    "delete_range",
    "short_delete_ranges",
    "delete_first",
    "scan",
    "scan_reverse",
    "scan_and_put",
    "scan_and_insert",
    "scan_and_delete",
    "short_scans",
    "insert_and_short_scan",
    "take_first",
    "take_last",
    "queue",
    "split",
    "put_and_split",
    "try",
    "try_and_abort",
    "large_array",
    "large_object",
    "now",
    "time",
    "json",
    "detach",
];

/// These run under both orderings.
const PROCEDURES_WITH_FUTURES: &[&str] = &[
    "fork_and_join",
    "fork_then_join",
    "fork_then_join_backwards",
    "fork_without_join",
    "fork_on_one_key",
    "fork_short_scans",
    "fork_and_put",
    "fork_tree",
    "fork_in_try",
    "ready",
    "join_any",
    "map",
    "map_over_split",
    "map_with_arguments",
    "map_range",
    "put_and_map_range",
];

const OPERATIONS: &[(&str, u32, Step)] = &[
    ("get", 1, |ops, i| ops.get(key(i))),
    ("put", 1, |ops, i| ops.put(key(i), 2)),
    ("insert", 1, |ops, i| ops.put(key(i) + "+", 2)),
    ("delete", 1, |ops, i| ops.delete(key(i))),
    ("add", 1, |ops, i| ops.add(key(i), 1)),
    ("patch", 1, |ops, i| ops.patch(key(i), json!({"n": i}))),
    ("put_expiring", 1, |ops, i| ops.put_expiring(key(i), 2, in_a_day(i))),
    ("expire", 1, |ops, i| ops.expire(key(i), in_a_day(i))),
    ("expiry", 1, |ops, i| ops.expiry(key(i))),
    ("check", 1, |ops, i| ops.check_min(key(i), 1)),
    ("scan", 1, |ops, i| once(ops, i, |it| it.scan(Scan::prefix(PREFIX)))),
    ("scan_fields", 1, |ops, i| once(ops, i, |it| it.scan(Scan::prefix(PREFIX).fields(["n"])))),
    ("scan_keys", 1, |ops, i| once(ops, i, |it| it.scan(Scan::prefix(PREFIX).keys_only(true)))),
    ("count", 1, |ops, i| once(ops, i, |it| it.count(Scan::prefix(PREFIX)))),
    ("short_counts", 1, |ops, i| ops.count(Scan::prefix(key(i)))),
    ("delete_range", 1, |ops, i| once(ops, i, |it| it.delete_range(Scan::prefix(PREFIX)))),
    ("short_delete_ranges", 1, |ops, i| ops.delete_range(Scan::prefix(key(i)))),
    ("short_scans", 1, |ops, i| ops.scan(Scan::all().start(key(i)).limit(2))),
    ("take_first", 1, |ops, i| ops.scan(Scan::prefix(PREFIX).limit(1)).delete(key(i))),
    ("try", 1, |ops, i| ops.try_ops(Ops::new().add(key(i), 1))),
    ("try_and_fail", 1, |ops, i| ops.try_ops(Ops::new().add(key(i), 1).check_max(key(i), 0))),
    ("fork_without_join", 2, |ops, i| ops.fork(key(i), Ops::new().add(key(i), 1))),
    ("fork_and_join", 2, |ops, i| ops.fork(key(i), Ops::new().add(key(i), 1)).join(key(i))),
    ("call", 2, |ops, i| ops.call("loops.add_one", (i,))),
    ("detach", 5, |ops, i| ops.detach("loops.add_one", (i,))),
    ("eval", 50, |ops, i| ops.eval(format!("return {{ main = function() return {i} end }}"), ())),
];

/// Adds one operation, which does the work of all the steps.
fn once(ops: Ops, step: usize, add: fn(Ops) -> Ops) -> Ops {
    if step == 0 { add(ops) } else { ops }
}

/// A deadline of this step's own, which no run reaches.
pub fn in_a_day(step: usize) -> Expiry {
    Expiry::TtlMs(86_400_000 + step as u64)
}

/// The key that `loops.fill` makes for this step.
pub fn key(step: usize) -> String {
    format!("{PREFIX}{step:08}")
}

pub fn all() -> impl Iterator<Item = Case> {
    let case = |name, step_cost, work| Case { name, step_cost, work };
    let procedures = PROCEDURES
        .iter()
        .map(move |name| case(format!("luau/{name}"), 1, Work::Procedure(name, Ordering::Strong)));
    let futures = PROCEDURES_WITH_FUTURES.iter().flat_map(move |name| {
        [("strong", Ordering::Strong), ("weak", Ordering::Weak)].map(|(label, ordering)| {
            case(format!("luau/{name}/{label}"), 2, Work::Procedure(name, ordering))
        })
    });
    let operations = OPERATIONS
        .iter()
        .map(move |&(name, cost, step)| case(format!("ops/{name}"), cost, Work::Operations(step)));
    let requests = Series::ALL.iter().map(move |&(name, cost, series)| {
        case(format!("requests/{name}"), cost, Work::Requests(series))
    });
    procedures.chain(futures).chain(operations).chain(requests)
}

impl Case {
    /// Stores the module, and a key for each step.
    pub async fn prepare(&self, server: &OwnServer, steps: usize) -> Result<Client> {
        let client = server.connect().await?;
        client.put_module("loops", include_str!("loops.luau")).await?;
        client.call::<()>("loops.fill", (steps,)).await?;
        Ok(client)
    }

    pub async fn run(&self, server: &OwnServer, client: &Client, steps: usize) -> Result<Duration> {
        match self.work {
            Work::Procedure(function, ordering) => {
                let call = Ops::new().call(format!("loops.{function}"), (steps,));
                let started = Instant::now();
                let committed = client.run_with(Options::new().ordering(ordering), call).await?;
                let done: usize = committed.results.get(0)?;
                ensure!(done == steps, "it took {done} steps, not {steps}");
                Ok(started.elapsed())
            }
            Work::Operations(step) => {
                let ops = (0..steps).fold(Ops::new(), step);
                let started = Instant::now();
                client.run(ops).await?;
                Ok(started.elapsed())
            }
            Work::Requests(series) => series.run(server, client, steps).await,
        }
    }
}
