//! Clients that put back to back while a case runs.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::own_server::OwnServer;

pub struct Writers {
    clients: JoinSet<Result<()>>,
    is_over: watch::Sender<bool>,
}

/// What the writers met.
#[derive(Default)]
pub struct Puts {
    sent: u64,
    refused: u64,
    longest: Duration,
}

impl Writers {
    /// `key` names the key of the put with that number, counted over all the writers.
    pub async fn start(
        server: &OwnServer,
        count: usize,
        key: fn(u64) -> String,
        puts: &Arc<Mutex<Puts>>,
    ) -> Result<Self> {
        let (mut clients, is_over) = (JoinSet::new(), watch::Sender::new(false));
        for _ in 0..count {
            let (client, puts) = (server.connect().await?, Arc::clone(puts));
            let is_over = is_over.subscribe();
            clients.spawn(async move {
                while !*is_over.borrow() {
                    let (number, started) = (puts.lock().next(), Instant::now());
                    let is_refused = match client.put(key(number), 1).await {
                        Err(error) if error.code().is_none() => return Err(error.into()),
                        answer => answer.is_err(),
                    };
                    puts.lock().record(started.elapsed(), is_refused);
                }
                Ok(())
            });
        }
        Ok(Self { clients, is_over })
    }

    /// Waits for the puts in flight, since theirs may be the longest waits.
    pub async fn stop(self) -> Result<()> {
        self.is_over.send_replace(true);
        self.clients.join_all().await.into_iter().collect()
    }
}

impl Puts {
    fn next(&mut self) -> u64 {
        self.sent += 1;
        self.sent
    }

    fn record(&mut self, wait: Duration, is_refused: bool) {
        self.longest = self.longest.max(wait);
        self.refused += u64::from(is_refused);
    }
}

impl fmt::Display for Puts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sent, refused, longest } = self;
        write!(
            formatter,
            "{sent} puts beside it, {refused} refused; the longest took {longest:.1?}"
        )
    }
}
