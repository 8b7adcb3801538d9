//! A server in simulated time: a queue, t places, and a duration for each transaction.

use std::time::Duration;

use tinedb_tuner::{Event, Phase, Setting, Space, Strategy, Tuner};

const TICK_SECONDS: f64 = 0.01;

/// The seconds that a transaction takes, by how many run and how many workers it has.
pub type Workload = fn(f64, f64) -> f64;

pub enum Arrivals {
    /// Each client sends again when it has its reply.
    Clients(usize),
    /// So many a second at random times, whatever the server does.
    Rate(f64),
}

pub struct Simulation {
    pub tuner: Tuner,
    pub workload: Workload,
    pub arrivals: Arrivals,
    /// A transaction's size is off by up to this share.
    pub jitter: f64,
    pub commits: u64,
    pub most_in_flight: usize,
    /// How often the tuner has left the phase `Settled`.
    pub restarts: usize,
    space: Space,
    now: f64,
    waiting: usize,
    /// The work that each has left, in transactions.
    running: Vec<f64>,
    random: fastrand::Rng,
}

impl Simulation {
    pub fn new(workers: usize, workload: Workload, arrivals: Arrivals, seed: u64) -> Self {
        let space = Space::new(workers);
        Self {
            tuner: Tuner::new(space, Strategy::default(), seed),
            workload,
            arrivals,
            jitter: 0.1,
            commits: 0,
            most_in_flight: 0,
            restarts: 0,
            space,
            now: 0.0,
            waiting: 0,
            running: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Gives the throughput over that time.
    pub fn run(&mut self, seconds: f64) -> f64 {
        let before = self.commits;
        (0..(seconds / TICK_SECONDS).round() as u64).for_each(|_| self.tick());
        (self.commits - before) as f64 / seconds
    }

    pub fn run_until(&mut self, within_seconds: f64, is_done: impl Fn(&Self) -> bool) {
        let deadline = self.now + within_seconds;
        while !is_done(self) {
            assert!(self.now < deadline, "{:?} {:?}", self.tuner.phase(), self.tuner.samples());
            self.tick();
        }
    }

    pub fn settle(&mut self) {
        self.run_until(90.0, |simulation| simulation.tuner.phase() == Phase::Settled);
    }

    /// The throughput of the tuner's choice as a share of the best there is.
    pub fn quality(&self) -> f64 {
        let choice = self.tuner.choice().expect("the tuner has settled");
        let best = self.space.settings().map(|setting| self.capacity(setting)).fold(0.0, f64::max);
        self.capacity(choice) / best
    }

    pub fn capacity(&self, setting: Setting) -> f64 {
        let Arrivals::Clients(clients) = self.arrivals else { panic!("needs clients") };
        let running = setting.top_level.min(clients) as f64;
        running / (self.workload)(running, setting.futures_per_txn as f64)
    }

    fn tick(&mut self) {
        let end = self.now + TICK_SECONDS;
        while self.now < end {
            self.step(end);
        }
        let was_settled = self.tuner.phase() == Phase::Settled;
        self.tuner.tick(Duration::from_secs_f64(self.now));
        self.restarts += usize::from(was_settled && self.tuner.phase() != Phase::Settled);
    }

    /// Goes on to the next arrival or commit, or to `end`.
    fn step(&mut self, end: f64) {
        let until_arrival = match self.arrivals {
            Arrivals::Clients(clients) if self.in_flight() < clients => 0.0,
            Arrivals::Clients(_) => f64::INFINITY,
            Arrivals::Rate(rate) => -(1.0 - self.random.f64()).ln() / rate,
        };
        let setting = self.tuner.allotment().setting(self.in_flight());
        assert!(self.space.contains(setting), "{setting}");
        while self.waiting > 0 && self.running.len() < setting.top_level {
            self.waiting -= 1;
            self.running.push(1.0 + self.jitter * (2.0 * self.random.f64() - 1.0));
        }
        let running = self.running.len().max(1) as f64;
        let duration = (self.workload)(running, setting.futures_per_txn as f64);
        let until_commit = self.running.iter().copied().fold(f64::INFINITY, f64::min) * duration;
        let elapsed = until_arrival.min(until_commit).min(end - self.now);
        self.now += elapsed;
        self.running.iter_mut().for_each(|left| *left -= elapsed / duration);

        let time = Duration::from_secs_f64(self.now);
        while let Some(done) = self.running.iter().position(|&left| left < 1e-9) {
            self.running.swap_remove(done);
            self.commits += 1;
            self.tuner.observe(time, Event::Committed);
        }
        if elapsed == until_arrival {
            self.waiting += 1;
            self.most_in_flight = self.most_in_flight.max(self.in_flight());
            self.tuner.observe(time, Event::Arrived);
        }
    }

    fn in_flight(&self) -> usize {
        self.waiting + self.running.len()
    }
}
