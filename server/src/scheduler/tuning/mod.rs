//! Connects the tuner to the store: long transactions go in, and (t, c) comes out.
//!
//! A transaction only appends to a list in the `gate`. The tuner reads that list on a thread of its
//! own, so the milliseconds that a model takes to fit hold up no request.

mod gate;
mod report;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tinedb_packed::Packed;
use tinedb_proto::{Error, Reply, Result, TuningSetting};
use tinedb_stm::Store;
use tinedb_tuner::{Phase, Setting, Space, Strategy, Tuner};
use tokio::sync::Mutex;

pub(crate) use gate::{Gate, Pass};

const TICK: Duration = Duration::from_millis(10);

/// Dropping it ends the tuner's thread.
pub(crate) struct Tuning {
    space: Space,
    pub(crate) gate: Arc<Gate>,
    /// Whoever changes the tuner also hands its allotment to the gate, before letting go of this.
    tuner: Arc<Mutex<Tuner>>,
}

impl Tuning {
    pub(crate) fn start(store: Store<Packed>) -> io::Result<Self> {
        let space = Space::new(store.workers());
        let tuner = Tuner::new(space, Strategy::default(), fastrand::u64(..));
        let gate = Arc::new(Gate::new(store, tuner.allotment()));
        let tuning = Self { space, gate, tuner: Arc::new(Mutex::new(tuner)) };
        let (gate, tuner) = (Arc::clone(&tuning.gate), Arc::clone(&tuning.tuner));
        std::thread::Builder::new()
            .name("tinedb-tuner".into())
            .spawn(move || drive(&gate, &tuner))?;
        Ok(tuning)
    }

    /// Applies `change`, if there is one, and gives the state.
    pub(crate) async fn answer(&self, change: Option<TuningSetting>) -> Result<Reply> {
        let mut tuner = self.tuner.lock().await;
        match change {
            None => {}
            Some(TuningSetting::Fixed { top_level, futures_per_txn }) => {
                tuner.fix(self.check(Setting::new(top_level, futures_per_txn))?);
            }
            Some(TuningSetting::Auto) => tuner.restart(),
            Some(_) => return Err(Error::bad_request("the mode must be \"auto\" or \"fixed\"")),
        }
        self.gate.allot(tuner.allotment());
        Ok(Reply::Tuning(report::of(&tuner, self.space, self.gate.setting())))
    }

    fn check(&self, setting: Setting) -> Result<Setting> {
        if self.space.contains(setting) {
            return Ok(setting);
        }
        let (workers, Setting { top_level, futures_per_txn }) = (self.space.workers(), setting);
        Err(Error::bad_request(format!(
            "top_level {top_level} with futures_per_txn {futures_per_txn} does not fit this server: \
             each must be from 1 to {workers}, and their product at most {workers}, the number of \
             workers (`tinedb serve --workers`)"
        )))
    }
}

impl Drop for Tuning {
    fn drop(&mut self) {
        self.gate.close();
    }
}

fn drive(gate: &Gate, tuner: &Mutex<Tuner>) {
    let mut events = Vec::new();
    let mut is_at_rest = true;
    while gate.stays_open(is_at_rest) {
        std::thread::sleep(TICK);
        let mut tuner = tuner.blocking_lock();
        let now = gate.take_events(&mut events);
        events.drain(..).for_each(|(time, event)| tuner.observe(time, event));

        let was_settled = tuner.phase() == Phase::Settled;
        tuner.tick(now);
        gate.allot(tuner.allotment());
        is_at_rest = tuner.is_at_rest();
        match (was_settled, tuner.phase(), tuner.choice()) {
            (false, Phase::Settled, Some(choice)) => tracing::info!("settled on (t, c) = {choice}"),
            (true, _, None) => tracing::info!("the workload has shifted; tuning again"),
            _ => {}
        }
    }
}
