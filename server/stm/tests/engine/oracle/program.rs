//! Random programs: trees of futures over a few keys.
//!
//! A block keeps a digest of all that it has seen. Its writes, its failures, the keys that it touches
//! and the inputs of its futures all depend on that, so any wrong read changes the result.

use std::sync::Arc;

use fastrand::Rng;

pub type Block = Arc<Vec<Op>>;

#[derive(Debug)]
pub enum Op {
    Get(u8),
    /// Reads a key chosen by the digest.
    GetAny,
    Put(u8),
    /// Writes one of two values, so that a rerun often writes the same again.
    PutBit(u8),
    Delete(u8),
    Add(u8),
    Scan {
        start: u8,
        end: u8,
        limit: usize,
        reverse: bool,
    },
    /// Reads the values of a range, peeking at them between its steps.
    Sum {
        start: u8,
        end: u8,
        reverse: bool,
        most_passed: usize,
    },
    /// Rewrites each key that a scan gives, and with `mirrors` also one in another range.
    Sweep {
        start: u8,
        end: u8,
        reverse: bool,
        mirrors: bool,
    },
    /// Takes the first key of a range and deletes it, so many times.
    Drain {
        start: u8,
        count: usize,
        reverse: bool,
    },
    /// Fails if the digest is a multiple of this.
    FailIf(i64),
    /// Waits for a change if the digest is a multiple of this, and gives the digest as its time.
    WaitIf(i64),
    /// The future gets the handles that the block holds if `shares`, and its digest if `inherits`.
    Fork {
        id: usize,
        body: Block,
        keyed: bool,
        shares: bool,
        inherits: bool,
    },
    Join {
        handle: usize,
        catches: bool,
    },
    JoinAny,
    Ready(usize),
    /// If it fails, the handles that it came by are still there to be joined.
    Try(Block),
    /// Lets other threads in.
    Dawdle,
}

pub struct Program {
    pub keys: u8,
    pub block: Block,
}

pub fn key(number: u8) -> String {
    format!("k{number:03}")
}

/// How far a sweep's second range lies from its first.
pub const MIRROR: u8 = 20;

pub fn mix(digest: i64, seen: i64) -> i64 {
    let mixed = (digest ^ seen).wrapping_add(1).wrapping_mul(0x2545_f491_4f6c_dd1d);
    (mixed ^ (mixed >> 29)) & i64::MAX
}

pub struct Generator {
    pub rng: Rng,
    pub keys: u8,
    pub futures_left: usize,
    pub join_anys_left: usize,
    pub may_wait: bool,
}

impl Generator {
    pub fn program(mut self) -> Program {
        Program { keys: self.keys, block: self.block(0) }
    }

    fn block(&mut self, depth: usize) -> Block {
        let len = if depth == 0 {
            self.rng.usize(4..=8 + self.futures_left)
        } else {
            self.rng.usize(1..7)
        };
        Arc::new((0..len).map(|_| self.op(depth)).collect())
    }

    fn op(&mut self, depth: usize) -> Op {
        let key = self.rng.u8(..self.keys);
        match self.rng.u8(..39) {
            30 | 31 if self.may_wait => Op::WaitIf(self.rng.i64(1..8)),
            0..=7 if self.futures_left > 0 && depth < 5 && (depth == 0 || self.rng.bool()) => {
                self.futures_left -= 1;
                let (id, keyed) = (self.futures_left, self.rng.bool());
                let (shares, inherits) = (self.rng.u8(..3) == 0, self.rng.u8(..3) == 0);
                Op::Fork { id, body: self.block(depth + 1), keyed, shares, inherits }
            }
            8..=11 => Op::Join { handle: self.rng.usize(..64), catches: self.rng.u8(..5) > 0 },
            12 if self.join_anys_left > 0 => {
                self.join_anys_left -= 1;
                Op::JoinAny
            }
            13 => Op::Ready(self.rng.usize(..64)),
            14 | 15 if depth < 5 => Op::Try(self.block(depth + 1)),
            16 if depth > 0 => Op::FailIf(self.rng.i64(1..5)),
            17 | 18 => {
                let end = key.saturating_add(self.rng.u8(..6));
                Op::Scan { start: key, end, limit: self.rng.usize(1..5), reverse: self.rng.bool() }
            }
            19 | 20 => Op::Put(key),
            21 | 22 => Op::PutBit(key),
            23 => Op::Delete(key),
            24..=26 => Op::Add(key),
            27 => Op::GetAny,
            28 | 29 => Op::Dawdle,
            32..=34 => {
                let (end, reverse) = (key + self.rng.u8(..12), self.rng.u8(..4) == 0);
                Op::Sweep { start: key, end, reverse, mirrors: self.rng.u8(..3) == 0 }
            }
            35 | 36 => {
                Op::Drain { start: key / 8, count: self.rng.usize(1..5), reverse: self.rng.bool() }
            }
            37 | 38 => {
                let (end, reverse) = (key + self.rng.u8(..16), self.rng.bool());
                Op::Sum { start: key, end, reverse, most_passed: self.rng.usize(..5) }
            }
            _ => Op::Get(key),
        }
    }
}
