//! The mix and the inputs of TPC-C's transactions, as clause 2 of the standard draws them.

use fastrand::Rng;
use tinedb_proto::Value;

use super::Workload;
use crate::load::request::Request;

pub const DISTRICTS: u32 = 10;

struct Terminal<'a> {
    random: &'a mut Rng,
    home: u32,
    warehouses: u32,
    customers: u32,
}

pub fn next(tpcc: &Workload, client: u32, random: &mut Rng) -> Request {
    let (warehouses, futures) = (tpcc.warehouses.unwrap_or(1), tpcc.futures);
    let (home, district) = (client % warehouses + 1, random.u32(1..=DISTRICTS));
    let mut terminal = Terminal { random, home, warehouses, customers: tpcc.size };
    match terminal.random.u32(..100) {
        0..45 => terminal.new_order(district, futures),
        45..88 => terminal.payment(district),
        88..92 => {
            let (id, name) = terminal.customer_or_name();
            call("bench_tpcc.order_status", [home, district, id, name]).read_only(true)
        }
        92..96 => call("bench_tpcc.delivery", [home, terminal.random.u32(1..=10), futures]),
        _ => {
            let threshold = terminal.random.u32(10..=20);
            call("bench_tpcc.stock_level", [home, district, threshold, futures]).read_only(true)
        }
    }
}

fn call<const N: usize>(function: &'static str, args: [u32; N]) -> Request {
    Request::call(function, args.map(Value::from))
}

impl Terminal<'_> {
    fn new_order(&mut self, district: u32, futures: u32) -> Request {
        let (lines, catalogue) = (self.random.u32(5..=15), self.customers / 3 * 100);
        // One order in a hundred ends with an item that does not exist, and is rolled back.
        let invalid_line = (self.random.u32(..100) == 0).then_some(lines);
        let item = |line| match invalid_line == Some(line) {
            true => 0.into(),
            false => (self.skewed(8191, catalogue) + 1).into(),
        };
        let items = (1..=lines).map(item).collect();
        let suppliers = (0..lines).map(|_| self.warehouse(1).into()).collect();
        let quantities = (0..lines).map(|_| self.random.u32(1..=10).into()).collect();
        let [w, d, c] = [self.home, district, self.customer()].map(Value::from);
        let args = [w, d, c, items, suppliers, quantities, futures.into()];
        Request::call("bench_tpcc.new_order", args)
    }

    fn payment(&mut self, district: u32) -> Request {
        let warehouse = self.warehouse(15);
        let is_remote = warehouse != self.home;
        let customer_district = if is_remote { self.random.u32(1..=DISTRICTS) } else { district };
        let ((id, name), amount) = (self.customer_or_name(), self.random.u32(100..=500_000));
        let args = [self.home, district, warehouse, customer_district, id, name, amount];
        call("bench_tpcc.payment", args)
    }

    /// The home warehouse, or with this chance another.
    fn warehouse(&mut self, remote_percent: u32) -> u32 {
        if self.warehouses == 1 || self.random.u32(..100) >= remote_percent {
            return self.home;
        }
        (self.home + self.random.u32(..self.warehouses - 1)) % self.warehouses + 1
    }

    fn customer(&mut self) -> u32 {
        self.skewed(1023, self.customers) + 1
    }

    /// A customer's id, or else 0 and the number of a last name.
    fn customer_or_name(&mut self) -> (u32, u32) {
        if self.random.u32(..100) < 60 {
            (0, self.skewed(255, self.customers.min(1000)))
        } else {
            (self.customer(), 0)
        }
    }

    /// The standard's NURand, below `count`.
    fn skewed(&mut self, mask: u32, count: u32) -> u32 {
        const SHIFT: u32 = 97;
        ((self.random.u32(..=mask) | self.random.u32(..count)) + SHIFT) % count
    }
}
