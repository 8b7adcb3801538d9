//! What clients saw and when, and adya's verdict on it.

use adya::{History, Opts, Report, Valid, Workload};
use serde_json::{Value, json};

#[derive(Clone, Debug)]
pub enum Access {
    Read(String, Vec<u64>),
    Append(String, u64),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Committed,
    Refused,
    /// Its client then makes no other transaction.
    #[allow(dead_code, reason = "only a cluster under faults has it")]
    Unknown,
}

/// One transaction. Its times are ticks of one counter that all clients share.
pub struct Event {
    pub client: u64,
    pub began: u64,
    pub ended: u64,
    pub outcome: Outcome,
    pub accesses: Vec<Access>,
}

impl Event {
    fn lines(&self) -> [(u64, Value); 2] {
        let line = |kind: &str| {
            let access = |access: &Access| match access {
                Access::Read(key, list) => json!(["r", key, (kind == "ok").then_some(list)]),
                Access::Append(key, item) => json!(["append", key, item]),
            };
            let accesses: Vec<_> = self.accesses.iter().map(access).collect();
            json!({ "type": kind, "process": self.client, "value": accesses })
        };
        let end = match self.outcome {
            Outcome::Committed => "ok",
            Outcome::Refused => "fail",
            Outcome::Unknown => "info",
        };
        [(self.began, line("invoke")), (self.ended, line(end))]
    }
}

fn check(events: &[Event]) -> Report {
    let mut lines: Vec<_> = events.iter().flat_map(Event::lines).collect();
    lines.sort_by_key(|(time, _)| *time);
    let text: Vec<_> = lines.iter().map(|(_, line)| line.to_string()).collect();
    let options = Opts {
        models: vec!["strict-serializable".into()],
        // On a busy machine the default could run out, and the verdict would be "unknown".
        timeout: std::time::Duration::from_secs(600),
        ..Opts::default()
    };
    adya::check(&History::from_json(&text.join("\n")).unwrap(), Workload::ListAppend, &options)
}

pub fn assert_strictly_serializable(events: &[Event]) {
    let report = check(events);
    let first_of_each = report.anomalies.values().filter_map(|found| found.first());
    let proofs: Vec<_> = first_of_each.map(|anomaly| &*anomaly.explanation).collect();
    assert_eq!(report.valid, Valid::True, "{:?}\n{}", report.anomaly_types, proofs.join("\n"));
}

/// A transaction that finds the list `read` empty, and appends to `written`.
fn by_hand(client: u64, (began, ended): (u64, u64), read: &str, written: &str) -> Event {
    let accesses = vec![
        Access::Read(read.into(), Vec::new()),
        Access::Read(written.into(), Vec::new()),
        Access::Append(written.into(), client),
    ];
    Event { client, began, ended, outcome: Outcome::Committed, accesses }
}

#[test]
fn adya_rejects_write_skew() {
    let report = check(&[by_hand(1, (0, 2), "x", "y"), by_hand(2, (1, 3), "y", "x")]);
    assert_eq!(report.valid, Valid::False);
    assert_eq!(report.anomaly_types, ["G2-item"]);
}

#[test]
fn adya_rejects_a_stale_read_only_if_it_began_after_the_commit() {
    assert_strictly_serializable(&[by_hand(1, (0, 2), "x", "y"), by_hand(2, (1, 3), "y", "z")]);
    let report = check(&[by_hand(1, (0, 1), "x", "y"), by_hand(2, (2, 3), "y", "z")]);
    assert_eq!(report.valid, Valid::False);
    assert!(report.anomaly_types.iter().all(|kind| kind.ends_with("realtime")));
}
