//! A route network: generated, or read from OpenFlights.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use fastrand::Rng;
use serde_json::json;
use tinedb_client::Ops;

use crate::Result;

pub const SEATS_PER_FLIGHT: i64 = 3;
pub const FIRST_FARE_CENTS: i64 = 10_000;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Departure {
    destination: String,
    airline: String,
}

impl Departure {
    fn flight(&self, origin: &str) -> String {
        format!("{origin}:{}:{}", self.destination, self.airline)
    }
}

/// The departures of each airport that has any.
#[derive(Default)]
pub struct Network(BTreeMap<String, BTreeSet<Departure>>);

impl Network {
    /// Reads `routes.dat` in `folder`.
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join("routes.dat");
        let in_file = |problem: &dyn std::fmt::Display| format!("{}: {problem}", path.display());
        let reader = csv::ReaderBuilder::new().has_headers(false).from_path(&path);
        let mut network = Self::default();
        for row in reader.map_err(|error| in_file(&error))?.records() {
            let row = row.map_err(|error| in_file(&error))?;
            let (Some(airline), Some(origin), Some(destination)) =
                (row.get(0), row.get(2), row.get(4))
            else {
                return Err(in_file(&"rows must begin airline,airline_id,src,src_id,dst").into());
            };
            network.add(origin, destination, airline);
        }
        if network.0.is_empty() {
            return Err(in_file(&"it has no routes").into());
        }
        Ok(network)
    }

    /// A few hubs and many small airports, with each route flown both ways. Always the same.
    pub fn generate(airports: usize, routes: usize) -> Self {
        let mut random = Rng::with_seed(1);
        let mut network = Self::default();
        for _ in 0..routes {
            let [one, other] = [3, 2].map(|skew| {
                format!("A{:04}", (random.f64().powi(skew) * airports as f64) as usize)
            });
            let airline = format!("L{}", random.u8(..4));
            if one != other {
                network.add(&one, &other, &airline);
                network.add(&other, &one, &airline);
            }
        }
        network
    }

    fn add(&mut self, origin: &str, destination: &str, airline: &str) {
        let departure =
            Departure { destination: destination.to_owned(), airline: airline.to_owned() };
        self.0.entry(origin.to_owned()).or_default().insert(departure);
    }

    pub fn airports(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn flight_count(&self) -> usize {
        self.0.values().map(BTreeSet::len).sum()
    }

    pub fn destinations(&self, origin: &str) -> BTreeSet<&str> {
        self.0
            .get(origin)
            .into_iter()
            .flatten()
            .map(|departure| departure.destination.as_str())
            .collect()
    }

    /// The writes that put the network in a store, with every seat free and at the first fare.
    pub fn to_ops(&self) -> Ops {
        self.0.iter().fold(Ops::new(), |ops, (origin, departures)| {
            let ops = ops.put(format!("routes:{origin}"), self.destinations(origin));
            departures.iter().fold(ops, |ops, departure| {
                let flight = departure.flight(origin);
                let fare = json!({"cents": FIRST_FARE_CENTS, "revision": 0});
                ops.put(format!("seats:{flight}"), SEATS_PER_FLIGHT)
                    .put(format!("fare:{flight}"), fare)
            })
        })
    }

    /// One to three connecting flights from `origin`.
    pub fn itinerary<'a>(&'a self, mut origin: &'a str, random: &mut Rng) -> Vec<String> {
        (0..random.usize(1..=3))
            .map_while(|_| {
                let departure = random.choice(self.0.get(origin)?)?;
                Some(departure.flight(std::mem::replace(&mut origin, &departure.destination)))
            })
            .collect()
    }
}
