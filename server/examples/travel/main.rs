//! Long transactions on every core, while short ones keep flowing.
//!
//! `cargo run --release --example travel [-- DIR]` starts a server and loads a generated route
//! network, or OpenFlights' `routes.dat` from `DIR`. Two jobs then run while other clients book
//! seats, each as one transaction, first without futures and then with them:
//!
//! - One stores how many airports each airport reaches in three flights.
//! - One reprices every flight by the seats that it has sold, so it conflicts with the bookings.
//!
//! It fails if the two forms disagree, or if a flight ends up overbooked or mispriced.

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

use bookings::Bookings;
use network::{FIRST_FARE_CENTS, Network, SEATS_PER_FLIGHT};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The allocator of the `tinedb` binary.
#[global_allocator]
static ALLOCATOR: tinedb::Allocator = tinedb::Allocator;

/// The two forms of each job, as the names of its procedures spell them.
const FORMS: [&str; 2] = ["without", "with"];

/// Runs jobs while clients book seats.
struct Airline {
    server: Server,
    client: Client,
    network: Arc<Network>,
    jobs: usize,
    confirmed: usize,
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
    let mut airline = Airline::open(config, network).await?;
    let reach = airline.store_reach().await?;
    airline.reprice().await?;
    audit(&airline.client, airline.confirmed).await?;
    audit_fares(&airline.client, FORMS.len()).await?;
    Ok(reach)
}

impl Airline {
    async fn open(config: Config, network: Arc<Network>) -> Result<Self> {
        let server = Server::spawn(config)?;
        let client = Client::connect(server.url()).await?;
        client.put_module("travel", include_str!("travel.luau")).await?;
        client.run(network.to_ops()).await?;
        Ok(Self { server, client, network, jobs: 0, confirmed: 0 })
    }

    async fn store_reach(&mut self) -> Result<BTreeMap<String, usize>> {
        println!("\nThe reach of every airport");
        let (mut times, mut reaches) = (Vec::new(), Vec::new());
        for form in FORMS {
            let (sum, time) = self.run_job("reach", form, &[]).await?;
            let reach: BTreeMap<String, usize> = self.client.call("travel.take_reach", ()).await?;
            if reach.values().sum::<usize>() != sum {
                return Err(
                    format!("the job {form} futures gave {sum}, but stored another sum").into()
                );
            }
            times.push(time);
            reaches.push(reach);
        }
        if reaches[0] != reaches[1] {
            return Err("the two transactions stored different results".into());
        }
        print_speed_up(&times);
        Ok(reaches.remove(0))
    }

    async fn reprice(&mut self) -> Result<()> {
        println!("\nA new fare for every flight");
        let mut times = Vec::new();
        for form in FORMS {
            times.push(self.run_job("reprice", form, &[SEATS_PER_FLIGHT]).await?.1);
        }
        print_speed_up(&times);
        Ok(())
    }

    /// Gives the job's result, which is a sum, and its time.
    async fn run_job(&mut self, job: &str, form: &str, args: &[i64]) -> Result<(usize, Duration)> {
        let bookings = Bookings::start(&self.server.url(), &self.network, self.jobs).await?;
        let call = Ops::new().call(format!("travel.{job}_{form}_futures"), args);
        let start = Instant::now();
        let committed = self.client.run(call).await?;
        let time = start.elapsed();
        let bookings = bookings.stop().await?;
        self.jobs += 1;
        self.confirmed += bookings.confirmed;

        let (sum, stats) = (committed.results.get(0)?, committed.stats);
        println!(
            "{form} futures: sum {sum} in {time:.2?}; {} futures, {} reruns, {} attempts",
            stats.futures, stats.reruns, stats.attempts
        );
        println!(
            "  meanwhile {} booked and {} sold out; wait p50 {:.1?}, p99 {:.1?}, longest {:.1?}",
            bookings.confirmed,
            bookings.sold_out,
            bookings.latency_percentile(50),
            bookings.latency_percentile(99),
            bookings.latency_percentile(100),
        );
        Ok((sum, time))
    }
}

fn print_speed_up(times: &[Duration]) {
    println!("futures made it {:.2} times as fast", times[0].div_duration_f64(times[1]));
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
    println!("\n{confirmed} bookings, {} full flights, none overbooked", audit.full);
    Ok(())
}

async fn audit_fares(client: &Client, revisions: usize) -> Result<()> {
    let mispriced: Vec<String> =
        client.call("travel.audit_fares", (FIRST_FARE_CENTS, revisions)).await?;
    if let Some(first) = mispriced.first() {
        return Err(format!("{} flights are mispriced, such as {first}", mispriced.len()).into());
    }
    println!("every fare follows from the bookings made before each repricing");
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::json;

    use super::*;

    /// A small airline, and one of its flights.
    async fn airline() -> (Airline, String) {
        let network = Arc::new(Network::generate(10, 10));
        let origin = network.airports().next().unwrap();
        let flight = network.itinerary(origin, &mut fastrand::Rng::with_seed(0)).remove(0);
        (Airline::open(Config::default(), network).await.unwrap(), flight)
    }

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
        let (Airline { client, server: _server, .. }, flight) = airline().await;
        let flights = vec![&flight; SEATS_PER_FLIGHT as usize + 1];
        client.put("booking:planted", json!({"flights": flights})).await.unwrap();
        assert_eq!(
            audit(&client, 1).await.unwrap_err().to_string(),
            format!("overbooked flights: {flight}")
        );
    }

    #[tokio::test]
    async fn the_audit_notices_a_booking_that_a_repricing_missed() {
        let (Airline { client, server: _server, .. }, flight) = airline().await;
        client.call::<()>("travel.book", ("seen", [&flight])).await.unwrap();
        client.call::<usize>("travel.reprice_with_futures", (SEATS_PER_FLIGHT,)).await.unwrap();
        let fare: Option<serde_json::Value> = client.get(format!("fare:{flight}")).await.unwrap();
        assert_eq!(fare, Some(json!({"cents": 10_800, "revision": 1})));
        audit_fares(&client, 1).await.unwrap();

        client.put("booking:missed", json!({"flights": [&flight], "revision": 0})).await.unwrap();
        assert_eq!(
            audit_fares(&client, 1).await.unwrap_err().to_string(),
            format!("1 flights are mispriced, such as {flight}")
        );
    }
}
