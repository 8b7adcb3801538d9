//! Plain gets and puts, and the choice of their keys.

use fastrand::Rng;
use tinedb_proto::Text;

use super::Workload;
use crate::load::request::{Action, Expected, Request};

pub fn get_or_put(keys: &Workload, random: &mut Rng) -> Request {
    let id = match &keys.zipf {
        Some(zipf) => zipf.sample(random),
        None => random.u32(..keys.size),
    };
    let key = numbered(*b"key:00000000", id);
    let (size, id) = (i64::from(keys.size), i64::from(id));
    if random.f64() < keys.share() {
        Request::new("put", Action::Put(key, id + size * random.i64(0..100)))
    } else {
        Request::new("get", Action::Get(key)).expecting(Expected::Remainder { of: size, is: id })
    }
}

pub fn get_string(strings: &Workload, random: &mut Rng) -> Request {
    let key = numbered(*b"str:00000000", random.u32(..strings.size));
    Request::new("get", Action::Get(key)).expecting(Expected::OwnKey)
}

/// Writes `number` over the zeros that end `key`, without allocating.
pub fn numbered(mut key: [u8; 12], mut number: u32) -> Text {
    for digit in key.iter_mut().rev().take_while(|digit| **digit == b'0') {
        *digit += (number % 10) as u8;
        number /= 10;
    }
    std::str::from_utf8(&key).expect("the key is ASCII").into()
}

/// Zipfian ranks by the method of Gray et al., with YCSB's exponent.
pub struct Zipf {
    size: u32,
    zeta: f64,
    eta: f64,
}

impl Zipf {
    const THETA: f64 = 0.99;
    /// A prime above any size, so multiplying by it permutes the keys.
    const SCATTER: u64 = 2_654_435_761;

    pub fn new(size: u32) -> Self {
        let zeta = Self::zeta(size);
        let eta =
            (1.0 - (2.0 / f64::from(size)).powf(1.0 - Self::THETA)) / (1.0 - Self::zeta(2) / zeta);
        Self { size, zeta, eta }
    }

    fn zeta(ranks: u32) -> f64 {
        (1..=ranks).map(|rank| f64::from(rank).powf(-Self::THETA)).sum()
    }

    /// A key's number. The popular ones are scattered, not neighbours.
    fn sample(&self, random: &mut Rng) -> u32 {
        let uniform = random.f64();
        let rank = if uniform * self.zeta < 1.0 {
            0
        } else if uniform * self.zeta < 1.0 + 0.5_f64.powf(Self::THETA) {
            1
        } else {
            let share = (self.eta * (uniform - 1.0) + 1.0).powf(1.0 / (1.0 - Self::THETA));
            (f64::from(self.size) * share) as u64
        };
        (rank * Self::SCATTER % u64::from(self.size)) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn popularity_falls_with_rank_as_the_law_says() {
        let (zipf, random) = (Zipf::new(1000), &mut Rng::with_seed(1));
        let mut counts = [0_u32; 1000];
        (0..200_000).for_each(|_| counts[zipf.sample(random) as usize] += 1);
        counts.sort_by(|a, b| b.cmp(a));
        for top in [1, 10, 100] {
            let share = f64::from(counts[..top as usize].iter().sum::<u32>()) / 200_000.0;
            assert!((share - Zipf::zeta(top) / zipf.zeta).abs() < 0.025, "top {top}: {share}");
        }
    }
}
