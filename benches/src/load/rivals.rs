//! Short requests at a fixed rate beside a long job, each timed from when it is sent.
//!
//! A request has a connection to itself, so its latency is its own wait in the server, and never a
//! wait behind an earlier request. A turn that finds every connection busy is skipped and counted.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;

use super::tally::Tally;
use super::target::{Connection, Target};
use super::workload::{Rival, Workload};

/// At 500 requests a second, these last through a stall of a quarter of a second.
const CONNECTIONS: usize = 128;

pub struct Rivals {
    rival: Rival,
    rate: u32,
    pub idle: Vec<Connection>,
}

impl Rivals {
    pub async fn connect(target: &Target, rival: Rival, rate: u32) -> Result<Self> {
        let mut idle = Vec::new();
        for _ in 0..CONNECTIONS {
            idle.push(target.connect().await?);
        }
        Ok(Self { rival, rate, idle })
    }

    /// Sends requests while `goes_on`, and then waits for their replies.
    pub async fn send(
        &mut self,
        workload: &Workload,
        tally: &Arc<Mutex<Tally>>,
        goes_on: impl Fn() -> bool,
    ) -> Result<()> {
        let (mut random, mut busy) = (Rng::new(), JoinSet::<Result<Connection>>::new());
        let mut turns = tokio::time::interval(Duration::from_secs(1) / self.rate);
        // The timer is coarser than a high rate, so late turns are made up for.
        turns.set_missed_tick_behavior(MissedTickBehavior::Burst);
        turns.tick().await;
        while goes_on() {
            while let Some(connection) = busy.try_join_next() {
                self.idle.push(connection??);
            }
            if let Some(mut connection) = self.idle.pop() {
                let (request, tally) = (self.rival.next(workload, &mut random), Arc::clone(tally));
                busy.spawn(async move {
                    let (sent, mut outcomes) = (Instant::now(), Vec::new());
                    connection.exchange(std::slice::from_ref(&request), &mut outcomes).await?;
                    tally.lock().record(&request, outcomes.remove(0), sent.elapsed());
                    Ok(connection)
                });
            } else {
                tally.lock().unsent += 1;
            }
            turns.tick().await;
        }
        for connection in busy.join_all().await {
            self.idle.push(connection?);
        }
        Ok(())
    }
}
