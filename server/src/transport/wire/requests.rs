//! Decodes a connection's frames a few ahead, so that their keys come from memory together.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use smallvec::SmallVec;
use tinedb_proto::{Action, Op, Request, Result, Value, wire};

use super::frames::{Body, Frames};
use crate::heap::Inbound;
use crate::service::Service;
use crate::transport::panics::contain;

/// No more is decoded once this many requests, or this many bytes of them, are waiting.
const MOST_AHEAD: usize = 32;
const MOST_AHEAD_BYTES: usize = 4 << 10;
/// Fewer puts than this gain too little from one commit.
const FEWEST_TOGETHER: usize = 4;
/// How many of a request's operations, and of a call's arguments, are searched for keys.
const MOST_SEARCHED: usize = 4;

pub(super) struct Requests<'a> {
    service: &'a Service,
    pub(super) frames: Frames<'a>,
    ahead: VecDeque<(u64, Arrival)>,
    /// How many at the front of `ahead` are not to be grouped.
    singles: usize,
}

/// Puts of different keys that followed each other.
pub(super) struct Puts {
    pub(super) ids: Vec<u64>,
    pub(super) requests: Vec<Request>,
    pub(super) bytes: usize,
}

pub(super) enum Arrival {
    Decoded {
        request: Result<Request>,
        bytes: usize,
    },
    /// Too large to decode on this thread.
    Large(Inbound),
}

impl<'a> Requests<'a> {
    pub(super) fn new(service: &'a Service, received: &[u8]) -> Self {
        Self { service, frames: Frames::new(service, received), ahead: VecDeque::new(), singles: 0 }
    }

    /// Whether all that has arrived has been given out.
    pub(super) fn is_empty(&self) -> bool {
        self.ahead.is_empty() && self.frames.is_empty()
    }

    /// The next request that has wholly arrived, with its id.
    #[inline]
    pub(super) fn next(&mut self) -> Option<(u64, Arrival)> {
        if self.ahead.is_empty() {
            self.read_ahead();
        }
        self.singles = self.singles.saturating_sub(1);
        self.ahead.pop_front()
    }

    /// The next requests, if they are puts that are worth committing together.
    #[inline]
    pub(super) fn next_puts(&mut self) -> Option<Puts> {
        if self.ahead.is_empty() {
            self.read_ahead();
        }
        let may_begin = self.singles == 0 && key_of_put(self.ahead.front()?).is_some();
        (may_begin && self.ahead.len() >= FEWEST_TOGETHER).then(|| self.take_puts())?
    }

    fn take_puts(&mut self) -> Option<Puts> {
        // Two puts of one key stay apart, so that a watcher sees both values.
        let mut hashes = SmallVec::<[u64; MOST_AHEAD]>::new();
        for key in self.ahead.iter().map_while(key_of_put) {
            let hash = FixedState::default().hash_one(key);
            if hashes.contains(&hash) {
                break;
            }
            hashes.push(hash);
        }
        let count = Some(hashes.len()).filter(|count| *count >= FEWEST_TOGETHER)?;
        let (ids, requests) = (Vec::with_capacity(count), Vec::with_capacity(count));
        let mut puts = Puts { ids, requests, bytes: 0 };
        for (id, arrival) in self.ahead.drain(..count) {
            if let Arrival::Decoded { request: Ok(request), bytes } = arrival {
                puts.ids.push(id);
                puts.requests.push(request);
                puts.bytes += bytes;
            }
        }
        Some(puts)
    }

    /// Has [`Requests::next`] give these one by one.
    pub(super) fn put_back(&mut self, Puts { ids, requests, bytes }: Puts) {
        self.singles = ids.len();
        for (id, request) in ids.into_iter().zip(requests).rev() {
            let bytes = bytes / self.singles;
            self.ahead.push_front((id, Arrival::Decoded { request: Ok(request), bytes }));
        }
    }

    fn read_ahead(&mut self) {
        let mut ahead_bytes = 0;
        while self.ahead.len() < MOST_AHEAD
            && ahead_bytes < MOST_AHEAD_BYTES
            && let Some((id, body)) = self.frames.next()
        {
            let (arrival, bytes) = match body {
                Body::Small(body) => {
                    let decode = || wire::decode_request(body, self.service.limits());
                    let request = contain(decode).flatten();
                    (Arrival::Decoded { request, bytes: body.len() }, body.len())
                }
                Body::Refused(error) => (Arrival::Decoded { request: Err(error), bytes: 0 }, 0),
                Body::Large(body) => (Arrival::Large(body), MOST_AHEAD_BYTES),
            };
            ahead_bytes += bytes;
            self.ahead.push_back((id, arrival));
        }
        let mut keys = SmallVec::<[&str; 4 * MOST_AHEAD]>::new();
        for (_, arrival) in &self.ahead {
            if let Arrival::Decoded { request: Ok(request), .. } = arrival {
                likely_keys(&request.action, &mut keys);
            }
        }
        if keys.len() > 1 {
            self.service.prefetch(&keys);
        }
    }
}

fn key_of_put((_, arrival): &(u64, Arrival)) -> Option<&str> {
    match arrival {
        Arrival::Decoded {
            request: Ok(Request { action: Action::Put { key, .. }, .. }), ..
        } => Some(key),
        _ => None,
    }
}

/// A procedure's keys are unknown until it runs, but its string arguments often are some.
fn likely_keys<'a>(action: &'a Action, keys: &mut impl Extend<&'a str>) {
    let ops = match action {
        Action::Get { key }
        | Action::Put { key, .. }
        | Action::PutExpiring { key, .. }
        | Action::Patch { key, .. }
        | Action::Delete { key } => {
            return keys.extend([key.as_str()]);
        }
        Action::Txn { ops, .. } => ops,
        _ => return,
    };
    for op in ops.iter().take(MOST_SEARCHED) {
        match op {
            Op::Get { key }
            | Op::Put { key, .. }
            | Op::PutExpiring { key, .. }
            | Op::Patch { key, .. }
            | Op::Delete { key }
            | Op::Add { key, .. }
            | Op::Check { key, .. } => keys.extend([key.as_str()]),
            Op::Call { args, .. } => {
                keys.extend(args.iter().take(MOST_SEARCHED).filter_map(Value::as_str));
            }
            _ => {}
        }
    }
}
