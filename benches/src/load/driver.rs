//! Clients that send a workload's requests, back to back or on a schedule.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use indicatif::ProgressBar;
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;

use super::flags::Flags;
use super::rivals::Rivals;
use super::tally::Tally;
use super::target::Connection;
use super::workload::Workload;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);
/// The longest that a client sleeps without looking whether the run was stopped.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
const TIMER_PRECISION: Duration = Duration::from_millis(2);
/// Rivals go on this long after the last job, so that they also meet the server's cleaning up.
const AFTERMATH: Duration = Duration::from_millis(250);

pub struct Driver {
    plan: Arc<Plan>,
    connections: Vec<Connection>,
    rivals: Vec<Rivals>,
    stop_signals: [Signal; 2],
}

struct Plan {
    workload: Arc<Workload>,
    clients: u32,
    pipeline: usize,
    rate: Option<u32>,
    is_stopped: AtomicBool,
}

/// One stretch of a run: the warm-up, or the measurement.
struct Stretch {
    plan: Arc<Plan>,
    start: Instant,
    end: Instant,
    /// When the last client finished.
    finished: OnceLock<Instant>,
    tally: Arc<Mutex<Tally>>,
}

pub struct Measurement {
    pub tally: Tally,
    pub elapsed: Duration,
    /// The time that this process spent on a core.
    pub generator_time: Duration,
}

impl Driver {
    /// From here on, SIGINT and SIGTERM end the run early, with its report and checks.
    pub fn new(
        flags: &Flags,
        workload: Arc<Workload>,
        connections: Vec<Connection>,
        rivals: Vec<Rivals>,
    ) -> Result<Self> {
        let (clients, pipeline, rate) = (workload.clients, flags.pipeline as usize, flags.rate);
        let plan = Plan { workload, clients, pipeline, rate, is_stopped: false.into() };
        let stop_signals = [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
        Ok(Self { plan: plan.into(), connections, rivals, stop_signals })
    }

    pub fn into_connections(self) -> impl Iterator<Item = Connection> {
        self.connections.into_iter().chain(self.rivals.into_iter().flat_map(|rivals| rivals.idle))
    }

    pub async fn run(&mut self, time: Duration, progress: &ProgressBar) -> Result<Measurement> {
        let (start, time_on_core_before) = (Instant::now(), time_on_core());
        let (plan, tally) = (Arc::clone(&self.plan), Arc::default());
        let (end, finished) = (start + time, OnceLock::new());
        let stretch = Arc::new(Stretch { plan, start, end, finished, tally });
        let mut clients = JoinSet::new();
        for (number, mut connection) in (0..).zip(self.connections.drain(..)) {
            let stretch = Arc::clone(&stretch);
            clients.spawn(async move {
                stretch.send(number, &mut connection).await.map(|()| connection)
            });
        }
        let mut streams = JoinSet::new();
        for mut rivals in self.rivals.extract_if(.., |_| !time.is_zero()) {
            let stretch = Arc::clone(&stretch);
            streams.spawn(async move { stretch.compete(&mut rivals).await.map(|()| rivals) });
        }

        progress.set_length(time.as_millis() as u64);
        let mut ticks = tokio::time::interval(PROGRESS_INTERVAL);
        let [interrupt, terminate] = &mut self.stop_signals;
        loop {
            tokio::select! {
                ended = clients.join_next() => match ended {
                    Some(connection) => self.connections.push(connection??),
                    None => break,
                },
                Some(rivals) = streams.join_next() => self.rivals.push(rivals??),
                _ = interrupt.recv() => self.plan.stop()?,
                _ = terminate.recv() => self.plan.stop()?,
                _ = ticks.tick() => {
                    progress.set_position(start.elapsed().as_millis() as u64);
                    progress.set_message(format!("{} committed", stretch.tally.lock().committed()));
                }
            }
        }
        stretch.finished.get_or_init(Instant::now);
        for rivals in streams.join_all().await {
            self.rivals.push(rivals?);
        }
        let tally = std::mem::take(&mut *stretch.tally.lock());
        let generator_time = time_on_core() - time_on_core_before;
        Ok(Measurement { tally, elapsed: start.elapsed(), generator_time })
    }
}

impl Plan {
    fn stop(&self) -> Result<()> {
        ensure!(!self.is_stopped.swap(true, Relaxed), "stopped by a second signal");
        Ok(())
    }
}

impl Stretch {
    async fn compete(&self, rivals: &mut Rivals) -> Result<()> {
        let goes_on = || self.finished.get().is_none_or(|finished| finished.elapsed() < AFTERMATH);
        rivals.send(&self.plan.workload, &self.tally, goes_on).await
    }

    async fn send(&self, client: u32, connection: &mut Connection) -> Result<()> {
        let Plan { workload, pipeline, rate, is_stopped, .. } = &*self.plan;
        let mut random = Rng::new();
        let (mut starts, mut requests, mut outcomes) = (Vec::new(), Vec::new(), Vec::new());
        let mut sent = 0;
        while !is_stopped.load(Relaxed) {
            starts.clear();
            match *rate {
                Some(rate) => self.wait_for_due(client, rate, sent, &mut starts).await,
                None => {
                    let now = Instant::now();
                    // However late a client starts, it sends one batch.
                    let goes_on = if sent == 0 { self.start < self.end } else { now < self.end };
                    starts.resize(if goes_on { *pipeline } else { 0 }, now);
                }
            }
            if starts.is_empty() {
                break;
            }
            sent += starts.len() as u64;
            requests.clear();
            requests.extend(starts.iter().map(|_| workload.next(client, &mut random)));
            connection.exchange(&requests, &mut outcomes).await?;

            let (now, mut tally) = (Instant::now(), self.tally.lock());
            for ((request, start), outcome) in requests.iter().zip(&starts).zip(outcomes.drain(..))
            {
                tally.record(request, outcome, now - *start);
            }
        }
        Ok(())
    }

    /// Gives the times from which to count the client's next batch, or none if it has finished.
    ///
    /// A request that the server kept from being sent counts from when it was due. One that only
    /// the timer made late counts from when the client woke, within the timer's precision.
    async fn wait_for_due(&self, client: u32, rate: u32, sent: u64, starts: &mut Vec<Instant>) {
        let due = |index: u64| {
            let turn = index as f64 * f64::from(self.plan.clients) + f64::from(client);
            self.start + Duration::from_secs_f64(turn / f64::from(rate))
        };
        let free_since = Instant::now();
        // A backlog gets as long again as the run to clear, so that a stall at the end counts too.
        if sent > 0 && free_since > self.end + (self.end - self.start) {
            let seconds_left = self.end.saturating_duration_since(due(sent)).as_secs_f64();
            let unsent = seconds_left * f64::from(rate) / f64::from(self.plan.clients);
            self.tally.lock().unsent += unsent.ceil() as u64;
            return;
        }
        let (mut now, wake) = (free_since, due(sent).min(self.end));
        while now < wake && !self.plan.is_stopped.load(Relaxed) {
            tokio::time::sleep_until(wake.min(now + LONGEST_SLEEP).into()).await;
            now = Instant::now();
        }
        let overdue = (sent..).map(due).take_while(|&due| due <= now && due < self.end);
        let counted_from = |due| match due < free_since {
            true => due,
            false => now.min(due + TIMER_PRECISION),
        };
        starts.extend(overdue.take(self.plan.pipeline).map(counted_from));
    }
}

fn time_on_core() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}
