//! Decodes a connection's frames a few ahead, so that their keys come from memory together.

use std::collections::VecDeque;

use smallvec::SmallVec;
use tinedb_proto::{Action, Op, Request, Result, Value, wire};

use super::frames::{Body, Frames};
use crate::heap::Inbound;
use crate::service::Service;
use crate::transport::panics::contain;

/// No more is decoded once this many requests, or this many bytes of them, are waiting.
const MOST_AHEAD: usize = 16;
const MOST_AHEAD_BYTES: usize = 4 << 10;
/// How many of a request's operations, and of a call's arguments, are searched for keys.
const MOST_SEARCHED: usize = 4;

pub(super) struct Requests<'a> {
    service: &'a Service,
    pub(super) frames: Frames<'a>,
    ahead: VecDeque<(u64, Arrival)>,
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
        Self { service, frames: Frames::new(service, received), ahead: VecDeque::new() }
    }

    /// The next request that has wholly arrived, with its id.
    #[inline]
    pub(super) fn next(&mut self) -> Option<(u64, Arrival)> {
        if self.ahead.is_empty() {
            self.read_ahead();
        }
        self.ahead.pop_front()
    }

    fn read_ahead(&mut self) {
        let mut ahead_bytes = 0;
        while self.ahead.len() < MOST_AHEAD
            && ahead_bytes < MOST_AHEAD_BYTES
            && let Some((id, body)) = self.frames.next()
        {
            let (arrival, bytes) = match body {
                Body::Small(body) => {
                    let decode = || wire::decode_request(&body, self.service.limits());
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
