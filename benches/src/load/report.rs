//! The report of a run, as JSON or as a table.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;

use super::driver::Measurement;
use super::flags::{Flags, Ordering, Transport};
use super::tally::{Counts, Kind};
use super::workload::Workload;

#[derive(Serialize)]
pub struct Report<'a> {
    #[serde(flatten)]
    workload: &'a Workload,
    ordering: Ordering,
    transport: Transport,
    pipeline: u32,
    rate: Option<u32>,
    resend_writes: bool,
    exactly_once: bool,
    skip_check: bool,
    seconds: f64,
    #[serde(flatten)]
    total: Row,
    kinds: BTreeMap<&'static str, Row>,
    unsent: u64,
    first_failure: Option<String>,
    generator_us_per_request: f64,
    /// The invariants that do not hold.
    broken: &'a [String],
}

#[derive(Serialize)]
struct Row {
    /// Commits a second.
    throughput: f64,
    #[serde(flatten)]
    counts: Counts,
    latency_us: Latency,
}

#[derive(Serialize)]
struct Latency {
    p50: u64,
    p90: u64,
    p99: u64,
    p999: u64,
    max: u64,
}

impl<'a> Report<'a> {
    pub fn new(
        flags: &Flags,
        workload: &'a Workload,
        measurement: Measurement,
        broken: &'a [String],
    ) -> Self {
        let Measurement { tally, elapsed, generator_time } = measurement;
        let (seconds, total) = (elapsed.as_secs_f64(), tally.total());
        let requests = total.latency_us.len().max(1) as f64;
        Self {
            workload,
            ordering: flags.ordering,
            transport: flags.transport,
            pipeline: flags.pipeline,
            rate: flags.rate,
            resend_writes: flags.resend_writes || flags.exactly_once,
            exactly_once: flags.exactly_once,
            skip_check: flags.skip_check,
            seconds,
            total: Row::new(&total, seconds),
            kinds: tally
                .kinds
                .iter()
                .map(|(name, kind)| (*name, Row::new(kind, seconds)))
                .collect(),
            unsent: tally.unsent,
            first_failure: tally.first_failure,
            generator_us_per_request: generator_time.as_secs_f64() * 1e6 / requests,
            broken,
        }
    }

    pub fn write_json(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{}", serde_json::to_string(self)?)
    }

    pub fn write_table(&self, out: &mut impl Write) -> io::Result<()> {
        write!(out, "{:<16}", "")?;
        let counts = ["a second", "committed", "rolled back", "failed", "conflicts", "reruns"];
        counts.iter().try_for_each(|title| write!(out, "{title:>12}"))?;
        let latencies = ["p50 ms", "p90 ms", "p99 ms", "p99.9 ms", "max ms"];
        latencies.iter().try_for_each(|title| write!(out, "{title:>10}"))?;
        writeln!(out)?;
        for (name, row) in &self.kinds {
            row.write(name, out)?;
        }
        if self.kinds.len() > 1 {
            self.total.write("all", out)?;
        }

        let Self { seconds, generator_us_per_request: cost, unsent, .. } = self;
        writeln!(out, "\nran for {seconds:.1} s; the generator took {cost:.1} µs a request")?;
        if *unsent > 0 {
            writeln!(out, "the server fell behind the rate: {unsent} requests were never sent")?;
        }
        if let Some(cause) = &self.first_failure {
            writeln!(out, "the first failure: {cause}")?;
        }
        match (self.broken.is_empty(), self.exactly_once) {
            (true, _) if self.skip_check => writeln!(out, "the data was not checked"),
            (true, true) => writeln!(out, "the invariants hold, and each commit took effect once"),
            (true, false) => writeln!(out, "the invariants hold"),
            (false, _) => Ok(()),
        }
    }
}

impl Row {
    fn new(Kind { counts, latency_us }: &Kind, seconds: f64) -> Self {
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|quantile| latency_us.value_at_quantile(quantile));
        let latency_us = Latency { p50, p90, p99, p999, max };
        Self { throughput: counts.committed as f64 / seconds, counts: *counts, latency_us }
    }

    fn write(&self, name: &str, out: &mut impl Write) -> io::Result<()> {
        let Counts { committed, rolled_back, failed, conflicts, reruns, .. } = self.counts;
        let Latency { p50, p90, p99, p999, max } = self.latency_us;
        write!(out, "{name:<16}{:>12.1}", self.throughput)?;
        for count in [committed, rolled_back, failed, conflicts, reruns] {
            write!(out, "{count:>12}")?;
        }
        for latency_us in [p50, p90, p99, p999, max] {
            write!(out, "{:>10.3}", latency_us as f64 / 1000.0)?;
        }
        writeln!(out)
    }
}
