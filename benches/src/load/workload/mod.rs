//! The workloads: their data, and the mix of requests that they send.
//!
//! The transactions themselves are the Luau modules in `benches/workloads`. Each module has a
//! `load(first, last, ...shape)` and a `check(...shape)` that lists the broken invariants.

mod bank;
mod documents;
mod interest;
mod keys;
mod tpcc;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use fastrand::Rng;
use serde::Serialize;
use tinedb_proto::Value;

use super::flags::Flags;
use super::request::{Action, Expected, Request};
pub use interest::Rival;
use keys::Zipf;

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Name {
    /// Transfers between many pairs of accounts, and audits of them all
    Bank,
    /// The same, eight to a transaction; with futures, each is one
    BankLog,
    /// Transfers between two accounts, as a procedure
    Pay,
    /// Transfers between two accounts, as operations
    PayOps,
    /// Audits that look up every account
    SumKeys,
    /// Audits that scan the accounts
    SumScan,
    /// A job that scans and rewrites every account, alone or beside rival requests
    Interest,
    /// A job that sums one member of every document
    DocSum,
    /// A job that reads, changes and writes back every document
    DocRewrite,
    /// STAMP's travel agency, with low contention
    VacationLow,
    /// STAMP's travel agency, with high contention
    VacationHigh,
    /// TPC-C's five transactions, without pauses
    Tpcc,
    /// Scans of a whole array that change a share of it, and then some hot spots
    Array,
    /// Searches of one interval of a set, which flip a share of its members
    Range,
    /// Gets and puts of uniformly chosen keys
    Kv,
    /// Gets and puts of keys with Zipfian popularity
    KvZipf,
    /// Gets of strings of 100 bytes
    Strings,
    /// Many random look-ups in one procedure
    Lookup,
    /// Overwrites and deletes, and long readers
    Churn,
}

/// A workload with all its parameters settled. It has `None` for one that it does not take.
#[derive(Serialize)]
pub struct Workload {
    #[serde(rename = "workload")]
    name: Name,
    size: u32,
    length: Option<u32>,
    #[serde(rename = "writes_percent")]
    writes: Option<f64>,
    warehouses: Option<u32>,
    #[serde(rename = "futures_per_txn")]
    futures: u32,
    map_range: bool,
    plain_script: bool,
    no_fields: bool,
    varied_names: bool,
    flat: bool,
    rival_transfers: Option<u32>,
    rival_puts: Option<u32>,
    no_read_only: bool,
    pub clients: u32,
    #[serde(skip)]
    zipf: Option<Zipf>,
}

/// The data of one or more workloads.
pub struct Data {
    /// The name of its module.
    pub module: &'static str,
    pub source: &'static str,
    /// The arguments that say how large it is.
    pub shape: Vec<u32>,
    /// How many pieces `load` makes, and how many of them go into one transaction.
    pub pieces: u32,
    pub batch: u32,
}

macro_rules! module {
    ($name:literal) => {
        (concat!("bench_", $name), include_str!(concat!("../../../workloads/", $name, ".luau")))
    };
}

impl Workload {
    pub fn new(flags: &Flags) -> Result<Self> {
        let name = flags.workload;
        let (size, length, writes) = match name {
            Name::Bank | Name::BankLog => (100_000, Some(100), Some(90.0)),
            Name::Pay | Name::PayOps | Name::SumKeys | Name::SumScan => (100_000, None, None),
            Name::Interest | Name::DocSum | Name::DocRewrite | Name::Strings => {
                (1_000_000, None, None)
            }
            Name::VacationLow | Name::VacationHigh => (262_144, Some(256), None),
            Name::Tpcc => (3000, None, None),
            Name::Array => (100_000, None, Some(0.01)),
            Name::Range => (1_000_000, None, Some(1.0)),
            Name::Kv | Name::KvZipf => (1_000_000, None, Some(50.0)),
            Name::Lookup => (1_000_000, Some(1000), None),
            Name::Churn => (100_000, Some(1), Some(99.99)),
        };
        let size = flags.size.unwrap_or(size);
        let has_documents = matches!(name, Name::DocSum | Name::DocRewrite);
        let is_job = has_documents || name == Name::Interest;
        let workload = Self {
            name,
            size,
            length: settle("--length", flags.length, length)?,
            writes: settle("--writes", flags.writes, writes)?,
            warehouses: settle(
                "--warehouses",
                flags.warehouses,
                (name == Name::Tpcc).then_some(2),
            )?,
            futures: flags.futures,
            map_range: flags.map_range,
            plain_script: flags.plain_script,
            no_fields: flags.no_fields,
            varied_names: flags.varied_names,
            flat: flags.flat,
            rival_transfers: flags.rival_transfers,
            rival_puts: flags.rival_puts,
            no_read_only: flags.no_read_only,
            clients: flags.clients.unwrap_or(if is_job { 1 } else { 8 }),
            zipf: (name == Name::KvZipf).then(|| Zipf::new(size)),
        };
        let is_short =
            matches!(name, Name::Pay | Name::PayOps | Name::Kv | Name::KvZipf | Name::Strings);
        for (flag, is_given, is_of_use) in [
            ("--futures", flags.futures > 0, !is_short && !has_documents),
            ("--map-range", flags.map_range, is_job),
            ("--plain-script", flags.plain_script, name == Name::Interest),
            ("--no-fields", flags.no_fields, name == Name::DocSum),
            ("--varied-names", flags.varied_names, has_documents),
            ("--flat", flags.flat, has_documents),
            ("--rival-transfers", flags.rival_transfers.is_some(), name == Name::Interest),
            ("--rival-puts", flags.rival_puts.is_some(), name == Name::Interest),
        ] {
            ensure!(!is_given || is_of_use, "this workload has no use for {flag}");
        }
        let is_bank = matches!(workload.data().module, "bench_bank" | "bench_interest");
        ensure!(
            !is_bank || size <= bank::MAX_SIZE,
            "a bank's --size is at most {}",
            bank::MAX_SIZE
        );
        Ok(workload)
    }

    pub fn data(&self) -> Data {
        let (module, source) = match self.name {
            Name::Bank | Name::BankLog | Name::Pay | Name::PayOps => module!("bank"),
            Name::SumKeys | Name::SumScan => module!("bank"),
            Name::Interest => module!("interest"),
            Name::DocSum | Name::DocRewrite => module!("documents"),
            Name::Strings => module!("strings"),
            Name::VacationLow | Name::VacationHigh => module!("vacation"),
            Name::Tpcc => module!("tpcc"),
            Name::Array => module!("array"),
            Name::Range => module!("range"),
            Name::Kv | Name::KvZipf | Name::Lookup => module!("keys"),
            Name::Churn => module!("churn"),
        };
        let (shape, pieces, batch) = match self.warehouses {
            Some(warehouses) => (vec![self.size, warehouses], warehouses * tpcc::DISTRICTS, 1),
            None if module == "bench_documents" => {
                (vec![self.size, self.varied_names.into(), self.flat.into()], self.size, 1000)
            }
            None => (vec![self.size], self.size, 1000),
        };
        Data { module, source, shape, pieces, batch }
    }

    /// The streams of short requests that run beside the clients, each with its rate.
    pub fn rivals(&self) -> impl Iterator<Item = (Rival, u32)> {
        let rates = [(Rival::Transfer, self.rival_transfers), (Rival::Put, self.rival_puts)];
        rates.into_iter().filter_map(|(rival, rate)| Some((rival, rate?)))
    }

    /// The next request of the client with this number.
    pub fn next(&self, client: u32, random: &mut Rng) -> Request {
        let mut request = self.draw(client, random);
        if self.no_read_only && matches!(request.action, Action::Call { .. }) {
            request.is_read_only = false;
        }
        request
    }

    fn draw(&self, client: u32, random: &mut Rng) -> Request {
        let (size, length, futures) = (self.size, self.length(), Value::from(self.futures));
        let share = self.share();
        match self.name {
            Name::Bank if random.f64() < share => bank::transfer(self, random),
            Name::Bank | Name::SumScan => bank::audit(self),
            Name::BankLog => bank::replay(self, random),
            Name::Pay => bank::pay(self, random),
            Name::PayOps => bank::pay_as_operations(self, random),
            Name::SumKeys => bank::audit_by_key(self),
            Name::Interest => interest::job(self),
            Name::DocSum => documents::sum(self),
            Name::DocRewrite => documents::rewrite(self),
            Name::VacationLow => self.vacation(90, 98, random),
            Name::VacationHigh => self.vacation(60, 90, random),
            Name::Tpcc => tpcc::next(self, client, random),
            Name::Array => Request::call("bench_array.traverse", [Value::Float(share), futures])
                .read_only(share == 0.0)
                .expecting(Expected::Exactly(0)),
            Name::Range => {
                let (first, width) = (size / 2 - size / 10, size / 5);
                let args = [first.into(), width.into(), Value::Float(share), futures];
                Request::call("bench_range.search", args).read_only(share == 0.0)
            }
            Name::Kv | Name::KvZipf => keys::get_or_put(self, random),
            Name::Strings => keys::get_string(self, random),
            Name::Lookup => {
                Request::call("bench_keys.look_up", [size.into(), length.into(), futures])
                    .read_only(true)
                    .expecting(Expected::Exactly(0))
            }
            Name::Churn if random.f64() < share => {
                Request::call("bench_churn.replace", [random.u32(..size).into()])
            }
            Name::Churn => Request::call("bench_churn.read", [length.into(), futures])
                .read_only(true)
                .expecting(Expected::Exactly(i64::from(size) * i64::from(length))),
        }
    }

    /// The two percentages are STAMP's `-q` and `-u`.
    fn vacation(&self, rows_percent: u64, reservations_percent: u32, random: &mut Rng) -> Request {
        let reach = Value::from(u64::from(self.size) * rows_percent / 100);
        let args = [self.length().into(), reach.clone(), self.futures.into()];
        if random.u32(..100) < reservations_percent {
            Request::call("bench_vacation.reserve", args)
        } else if random.bool() {
            Request::call("bench_vacation.update_tables", args)
        } else {
            Request::call("bench_vacation.delete_customer", [reach])
        }
    }

    fn length(&self) -> u32 {
        self.length.unwrap_or(1)
    }

    fn share(&self) -> f64 {
        self.writes.unwrap_or(0.0) / 100.0
    }
}

impl Data {
    /// The arguments of `load` for the batch that begins with this piece, and the piece after it.
    pub fn batch_from(&self, first: u32) -> (Vec<u32>, u32) {
        let next = self.pieces.min(first + self.batch);
        ([&[first, next - 1], &self.shape[..]].concat(), next)
    }

    /// Refuses to run on data that was loaded in another size.
    pub fn check_shape(&self, found: &[u32]) -> Result<()> {
        ensure!(
            found == self.shape,
            "the server holds this workload's data in size {found:?}, not {:?}; \
             give the flags that it was loaded with, or use an empty server",
            self.shape
        );
        Ok(())
    }
}

fn settle<T>(flag: &str, given: Option<T>, default: Option<T>) -> Result<Option<T>> {
    ensure!(given.is_none() || default.is_some(), "this workload has no use for {flag}");
    Ok(given.or(default))
}
