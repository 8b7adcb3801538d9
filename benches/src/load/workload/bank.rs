//! The requests of the workloads that share the bank's accounts.

use fastrand::Rng;
use tinedb_proto::{Text, Value};

use super::Workload;
use super::keys::numbered;
use crate::load::request::{Action, Expected, PAY, Request};

/// An account's key has seven digits.
pub const MAX_SIZE: u32 = 10_000_000;
const OPENING_BALANCE: i64 = 1000;
const LOG_CHUNK: usize = 8;

pub fn transfer(bank: &Workload, random: &mut Rng) -> Request {
    let (from, to) = (accounts(bank, random), accounts(bank, random));
    Request::call("bench_bank.transfer", [from, to, amount(random).into(), bank.futures.into()])
}

pub fn audit(bank: &Workload) -> Request {
    let audit = Request::call("bench_bank.audit", [bank.futures.into()]);
    audit.read_only(true).expecting(Expected::Exactly(total(bank)))
}

pub fn audit_by_key(bank: &Workload) -> Request {
    let audit = Request::call("bench_bank.audit_by_key", [bank.size.into(), bank.futures.into()]);
    audit.read_only(true).expecting(Expected::Exactly(total(bank)))
}

pub fn replay(bank: &Workload, random: &mut Rng) -> Request {
    let entry = |_| {
        if random.f64() >= bank.share() {
            return total(bank).into();
        }
        let (from, to) = (accounts(bank, random), accounts(bank, random));
        Value::object([("from", from), ("to", to), ("amount", amount(random).into())])
    };
    let entries = (0..LOG_CHUNK).map(entry).collect();
    Request::call("bench_bank.replay", [entries, bank.futures.into()])
        .expecting(Expected::Exactly(0))
}

pub fn pay(bank: &Workload, random: &mut Rng) -> Request {
    let (from, to) = (key(bank, random), key(bank, random));
    Request::call(PAY, [from.into(), to.into(), amount(random).into()])
}

pub fn pay_as_operations(bank: &Workload, random: &mut Rng) -> Request {
    let (from, to) = (key(bank, random), key(bank, random));
    Request::new("pay", Action::Pay { from, to, amount: amount(random) })
}

fn key(bank: &Workload, random: &mut Rng) -> Text {
    numbered(*b"bank:0000000", random.u32(..bank.size))
}

fn accounts(bank: &Workload, random: &mut Rng) -> Value {
    (0..bank.length()).map(|_| random.u32(..bank.size).into()).collect()
}

fn amount(random: &mut Rng) -> i64 {
    random.i64(1..=10)
}

fn total(bank: &Workload) -> i64 {
    i64::from(bank.size) * OPENING_BALANCE
}
