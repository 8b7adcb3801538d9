//! The job that pays interest, and the short requests that compete with it.

use fastrand::Rng;
use tinedb_proto::{Text, Value};

use super::Workload;
use super::keys::numbered;
use crate::load::request::{Action, Expected, Request};

/// A stream of short requests beside the job.
#[derive(Clone, Copy)]
pub enum Rival {
    /// Between two of the job's accounts.
    Transfer,
    /// To a key that the job does not touch.
    Put,
}

/// The job pays each account 1.
pub fn job(interest: &Workload) -> Request {
    let call = if interest.map_range {
        Request::call("bench_interest.pay_by_map_range", [])
    } else if interest.plain_script {
        Request::call("bench_interest.pay_plainly", [])
    } else {
        Request::call("bench_interest.pay", [interest.futures.into()])
    };
    Request { kind: "job", ..call }.expecting(Expected::Exactly(interest.size.into()))
}

impl Rival {
    pub fn next(self, interest: &Workload, random: &mut Rng) -> Request {
        let amount = random.i64(1..=10);
        let mut account = || Value::from(numbered(*b"acct:0000000", random.u32(..interest.size)));
        match self {
            Self::Transfer => {
                Request::call("bench_interest.transfer", [account(), account(), amount.into()])
            }
            Self::Put => Request::new("put", Action::Put(Text::from_static("bench:other"), amount)),
        }
    }
}
