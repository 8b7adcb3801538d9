//! One long transaction on every core, while short ones keep flowing.
//!
//! `cargo run --release --example travel [-- DIR]` starts a server and loads a generated route
//! network, or OpenFlights' `routes.dat` from `DIR`. One transaction then stores how many airports
//! each airport reaches in three flights, first without futures and then with them, while other
//! clients book seats. It fails if the two disagree, or if a flight ends up overbooked.

mod bookings;
mod network;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Deserialize;
use tinedb::{Config, Server};
use tinedb_client::{Client, Ops};

use bookings::{Bookings, Tally};
use network::{Network, SEATS_PER_FLIGHT};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The allocator of the `tinedb` binary.
#[global_allocator]
static ALLOCATOR: tinedb::Allocator = tinedb::Allocator;

/// One run of the long transaction.
struct Round {
    time: Duration,
    reach: BTreeMap<String, usize>,
    bookings: Tally,
}

#[derive(Deserialize)]
struct Audit {
    bookings: usize,
    full: usize,
    overbooked: Vec<String>,
    miscounted: Vec<String>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let network = match std::env::args_os().nth(1).map(PathBuf::from) {
        Some(folder) => Network::read(&folder),
        None => Ok(Network::generate(3_000, 12_000)),
    };
    match async { run(Arc::new(network?)).await }.await {
        Ok(_) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("travel: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Does the whole job, and gives each airport's reach.
async fn run(network: Arc<Network>) -> Result<BTreeMap<String, usize>> {
    let config = Config::default();
    let (airports, flights) = (network.airports().count(), network.flight_count());
    println!("{airports} airports with a departure, {flights} flights, {} workers", config.workers);
    let server = Server::spawn(config)?;
    let client = load(&server, &network).await?;

    let without = measure(&server, &network, "without", 0).await?;
    let with = measure(&server, &network, "with", 1).await?;
    if with.reach != without.reach {
        return Err("the two transactions stored different results".into());
    }
    println!(
        "futures made it {:.2} times as fast",
        without.time.as_secs_f64() / with.time.as_secs_f64()
    );
    audit(&client, without.bookings.confirmed + with.bookings.confirmed).await?;
    Ok(with.reach)
}

async fn load(server: &Server, network: &Network) -> Result<Client> {
    let client = Client::connect(server.url()).await?;
    client.put_module("travel", include_str!("travel.luau")).await?;
    client.run(network.to_ops()).await?;
    Ok(client)
}

async fn measure(
    server: &Server,
    network: &Arc<Network>,
    variant: &str,
    number: usize,
) -> Result<Round> {
    let client = Client::connect(server.url()).await?;
    let bookings = Bookings::start(&server.url(), network, number).await?;
    let start = Instant::now();
    let committed =
        client.run(Ops::new().call(format!("travel.reach_{variant}_futures"), ())).await?;
    let time = start.elapsed();
    let bookings = bookings.stop().await?;

    let sum: usize = committed.results.get(0)?;
    let reach: BTreeMap<String, usize> = client.call("travel.take_reach", ()).await?;
    if reach.values().sum::<usize>() != sum {
        return Err(format!(
            "the transaction {variant} futures returned {sum}, but stored another sum"
        )
        .into());
    }
    println!("{variant} futures: sum {sum} in {time:.2?}, {} futures", committed.stats.futures);
    println!(
        "  meanwhile {} booked and {} sold out; latency p50 {:.1?}, p99 {:.1?}, worst {:.1?}",
        bookings.confirmed,
        bookings.sold_out,
        bookings.latency_percentile(50),
        bookings.latency_percentile(99),
        bookings.latency_percentile(100),
    );
    Ok(Round { time, reach, bookings })
}

async fn audit(client: &Client, confirmed: usize) -> Result<()> {
    let audit: Audit = client.call("travel.audit", (SEATS_PER_FLIGHT,)).await?;
    if !audit.overbooked.is_empty() {
        return Err(format!("overbooked flights: {}", audit.overbooked.join(", ")).into());
    }
    if !audit.miscounted.is_empty() {
        return Err(format!(
            "free seats do not match the bookings of {}",
            audit.miscounted.join(", ")
        )
        .into());
    }
    if audit.bookings != confirmed {
        return Err(format!(
            "{confirmed} bookings were confirmed, but {} are stored",
            audit.bookings
        )
        .into());
    }
    println!("{confirmed} bookings, {} full flights, none overbooked", audit.full);
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[tokio::test]
    async fn the_stored_reach_is_that_of_a_plain_search() {
        let network = Arc::new(Network::generate(150, 200));
        let search = |origin| {
            let mut reached = BTreeSet::from([origin]);
            for _ in 0..3 {
                reached.extend(
                    reached.clone().into_iter().flat_map(|airport| network.destinations(airport)),
                );
            }
            (origin.to_owned(), reached.len() - 1)
        };
        let expected: BTreeMap<_, _> = network.airports().map(search).collect();
        assert_eq!(run(Arc::clone(&network)).await.unwrap(), expected);
    }

    #[tokio::test]
    async fn routes_are_read_in_the_form_of_openflights() {
        let folder = tempfile::tempdir().unwrap();
        let read = || Network::read(folder.path()).map_err(|error| error.to_string());
        assert!(read().err().unwrap().contains("routes.dat"));

        let routes = [("A", "A"), ("A", "B"), ("B", "C"), ("C", "D"), ("D", "E")];
        let rows = routes
            .map(|(origin, destination)| format!("XY,\\N,{origin},1,{destination},2,,0,320\r\n"));
        std::fs::write(folder.path().join("routes.dat"), rows.concat()).unwrap();
        let reach = run(Arc::new(read().unwrap())).await.unwrap();
        assert_eq!(reach.into_values().collect::<Vec<_>>(), [3, 3, 2, 1]);
    }

    #[tokio::test]
    async fn the_audit_notices_an_overbooked_flight() {
        let network = Network::generate(10, 10);
        let server = Server::spawn(Config::default()).unwrap();
        let client = load(&server, &network).await.unwrap();
        let flight = &network
            .itinerary(network.airports().next().unwrap(), &mut fastrand::Rng::with_seed(0))[0];
        client.put("booking:planted", vec![flight; SEATS_PER_FLIGHT as usize + 1]).await.unwrap();
        assert_eq!(
            audit(&client, 1).await.unwrap_err().to_string(),
            format!("overbooked flights: {flight}")
        );
    }
}
