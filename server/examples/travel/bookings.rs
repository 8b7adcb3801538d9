//! Clients that book seats while the long transaction runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use tinedb_client::{Client, ErrorCode};
use tokio::task::JoinSet;

use crate::Result;
use crate::network::Network;

const CLIENTS: usize = 4;
const PAUSE: Duration = Duration::from_millis(4);

/// Each client tries this many, however soon the long transaction ends.
const FEWEST_ATTEMPTS: usize = 25;

/// Trips start at only this many airports, so that clients compete for the last seats.
const ORIGINS: usize = 20;

#[derive(Default)]
pub struct Tally {
    pub confirmed: usize,
    pub sold_out: usize,
    latencies: Vec<Duration>,
}

impl Tally {
    pub fn latency_percentile(&self, percent: usize) -> Duration {
        self.latencies[(self.latencies.len() - 1) * percent / 100]
    }
}

pub struct Bookings {
    clients: JoinSet<Result<Tally>>,
    is_over: Arc<AtomicBool>,
}

impl Bookings {
    /// Starts the clients, each on its own connection. `round` keeps the ids of two rounds apart.
    pub async fn start(url: &str, network: &Arc<Network>, round: usize) -> Result<Self> {
        let mut bookings = Self { clients: JoinSet::new(), is_over: Arc::default() };
        for number in round * CLIENTS..(round + 1) * CLIENTS {
            let client = Client::connect(url).await?;
            bookings.clients.spawn(book(
                client,
                number,
                Arc::clone(network),
                Arc::clone(&bookings.is_over),
            ));
        }
        Ok(bookings)
    }

    pub async fn stop(self) -> Result<Tally> {
        self.is_over.store(true, Ordering::Relaxed);
        let mut total = Tally::default();
        for tally in self.clients.join_all().await {
            let tally = tally?;
            total.confirmed += tally.confirmed;
            total.sold_out += tally.sold_out;
            total.latencies.extend(tally.latencies);
        }
        total.latencies.sort_unstable();
        Ok(total)
    }
}

async fn book(
    client: Client,
    number: usize,
    network: Arc<Network>,
    is_over: Arc<AtomicBool>,
) -> Result<Tally> {
    let origins =
        Rng::with_seed((number / CLIENTS) as u64).choose_multiple(network.airports(), ORIGINS);
    let mut random = Rng::with_seed(number as u64);
    let mut tally = Tally::default();
    while tally.latencies.len() < FEWEST_ATTEMPTS || !is_over.load(Ordering::Relaxed) {
        let id = format!("{number}-{}", tally.latencies.len());
        let flights = network.itinerary(origins[random.usize(..origins.len())], &mut random);
        let start = Instant::now();
        match client.call::<()>("travel.book", (id, flights)).await {
            Ok(()) => tally.confirmed += 1,
            Err(error) if error.code() == Some(ErrorCode::Aborted) => tally.sold_out += 1,
            Err(error) => return Err(error.into()),
        }
        tally.latencies.push(start.elapsed());
        tokio::time::sleep(PAUSE).await;
    }
    Ok(tally)
}
