//! The requests of one connection, from their frames to the bytes of their replies.

use std::pin::pin;
use std::sync::{Arc, LazyLock};

use tinedb_proto::{Action, Error, ErrorCode, Limits, Reply, Request, Result, wire};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::{JoinError, JoinSet};

use super::held::Held;
use super::requests::{Arrival, Puts};
use super::streams::Streams;
use super::waiters::{Tally, Waiters};
use crate::config::access::Caller;
use crate::heap::{Inbound, Outbound, is_small};
use crate::service::{Answer, Attendance, Service, Stopwatch};
use crate::transport::hangup::Hangup;
use crate::transport::panics::{contain, contain_future};

/// Above the default length of the queue, so that a client is told `overloaded` before its
/// connection stalls.
const MAX_IN_FLIGHT: usize = 4096;
/// Takes its place while memory is far over its limit, since each may come to hold a reply.
const MAX_IN_FLIGHT_PAST_CEILING: usize = 8;
/// With this much unsent, the connection takes on nothing more.
const MAX_UNSENT_BYTES: usize = 256 << 10;

pub(super) struct Replies {
    service: Arc<Service>,
    caller: Caller,
    wants_notes: bool,
    pub(super) hangup: Hangup,
    /// Dropping these cancels their transactions.
    in_flight: JoinSet<Finished>,
    held: Held<(Asked, Answer)>,
    /// Of the requests in flight and those that are held.
    in_flight_bytes: usize,
    /// How many more requests than tasks are in flight, since puts may share one.
    in_flight_sharers: usize,
    pub(super) streams: Streams,
    pub(super) waiters: Waiters,
    pub(super) waiting: Arc<Tally>,
    /// Large replies are encoded one at a time, as the client takes them. Until then they share
    /// their values with the store.
    encoding: Arc<Semaphore>,
    output: Vec<u8>,
    /// Of `output`, or of `large` if that is empty.
    sent_bytes: usize,
    /// A frame that is sent after `output` rather than copied into it, which is long work.
    large: Option<Outbound>,
}

pub(super) enum Ready {
    Finished(Finished),
    /// A request that was held, and whether its commit is durable.
    Released((Asked, Answer), bool),
}

#[derive(Default)]
pub(super) struct Finished {
    request_bytes: usize,
    sharers: usize,
    /// The request's id, if it is among the `waiters`.
    waiter: Option<u64>,
    /// `None` if the connection is to be closed in place of a reply.
    frame: Option<Outbound>,
    _encoding: Option<OwnedSemaphorePermit>,
}

impl Replies {
    pub(super) fn new(service: Arc<Service>, caller: Caller, wants_notes: bool) -> Self {
        Self {
            service,
            caller,
            wants_notes,
            hangup: Hangup::default(),
            in_flight: JoinSet::new(),
            held: Held::new(),
            in_flight_bytes: 0,
            in_flight_sharers: 0,
            streams: Streams::default(),
            waiters: Waiters::default(),
            waiting: Arc::default(),
            encoding: Arc::new(Semaphore::new(1)),
            output: Vec::new(),
            sent_bytes: 0,
            large: None,
        }
    }

    pub(super) fn has_room(&self) -> bool {
        let in_flight =
            self.in_flight.len() + self.in_flight_sharers + self.held.len() - self.waiting.count();
        self.has_room_for_output()
            && in_flight < MAX_IN_FLIGHT
            && (in_flight < MAX_IN_FLIGHT_PAST_CEILING
                || !self.service.memory().gauge.is_past_ceiling())
            && self.in_flight_bytes <= self.service.limits().request_bytes
    }

    fn has_room_for_output(&self) -> bool {
        self.output.len() < MAX_UNSENT_BYTES && self.large.is_none()
    }

    pub(super) fn has_none_in_flight(&self) -> bool {
        self.in_flight.is_empty() && self.held.len() == 0
    }

    pub(super) fn is_done(&self) -> bool {
        self.has_none_in_flight() && self.output.is_empty() && self.large.is_none()
    }

    pub(super) fn start(&mut self, id: u64, arrival: Arrival, stopwatch: &mut Stopwatch) {
        let (service, caller, wants_notes) = (&self.service, self.caller, self.wants_notes);
        let mut waiter = None;
        let may_be_a_copy = !matches!(
            &arrival,
            Arrival::Decoded { request: Ok(Request { idempotency_key: None, .. }), .. }
        );
        let (request_bytes, answer) = match arrival {
            Arrival::Decoded {
                request: Ok(Request { action: Action::Abandon { first_id, last_id }, .. }),
                bytes,
            } => {
                self.waiters.abandon(first_id, last_id);
                (bytes, Answer::Now(Ok(Reply::Done)))
            }
            Arrival::Decoded { request: Ok(request), bytes } if is_stream(&request) => {
                let events = contain(|| service.stream(request, caller)).flatten();
                let begun = events.map(|events| self.streams.add(service, id, wants_notes, events));
                stopwatch.look();
                (bytes, Answer::Now(begun.map(|()| Reply::Done)))
            }
            Arrival::Decoded { request, bytes } => {
                let submit =
                    |request| contain(|| service.submit_in_row(request, caller, stopwatch));
                let answer = request.and_then(submit).unwrap_or_else(|error| {
                    stopwatch.look();
                    Answer::Now(Err(error))
                });
                (bytes, answer)
            }
            Arrival::Large(body) => {
                let (bytes, hangup) = (body.bytes().len(), self.hangup.clone());
                let (attendance, waiting) = (Attendance::default(), Arc::clone(&self.waiting));
                self.waiters.add(id, attendance.clone());
                waiter = Some(id);
                let service = Arc::clone(service);
                let reply = async move {
                    let (answer, _lease) = submit_large(service, caller, body).await?;
                    if let Some(own) = answer.attendance() {
                        own.end_at(async move { attendance.absence().await });
                    }
                    waiting.await_reply(hangup, answer).await
                };
                (bytes, Answer::later(reply))
            }
        };
        match answer {
            Answer::Now(reply) if is_small(&reply) => {
                encode(service, &mut self.output, id, &reply, wants_notes)
            }
            answer => {
                self.in_flight_bytes += request_bytes;
                if let Some(attendance) = answer.attendance() {
                    self.waiters.add(id, attendance.clone());
                    waiter = Some(id);
                }
                let asked = Asked { id, request_bytes, waiter, may_be_a_copy };
                match answer.commit() {
                    Some(version) => self.held.push(version, (asked, answer)),
                    None => self.finish_in_task(asked, answer),
                }
            }
        }
    }

    fn finish_in_task(&mut self, asked: Asked, mut answer: Answer) {
        let (service, encoding) = (Arc::clone(&self.service), Arc::clone(&self.encoding));
        let hangup = self.hangup.clone();
        if answer.attendance().is_some() {
            answer = Answer::later(Arc::clone(&self.waiting).await_reply(hangup.clone(), answer));
        }
        self.in_flight.spawn(finish(service, encoding, asked, answer, hangup, self.wants_notes));
    }

    /// Answers a request whose commit is durable.
    fn finish_in_place(&mut self, asked: Asked, mut answer: Answer) {
        if let Err(error) = contain(|| answer.resolve_if_ready()) {
            answer = Answer::Now(Err(error));
        }
        match answer {
            Answer::Now(reply @ Ok(_)) if is_small(&reply) => {
                self.forget(asked.request_bytes, asked.waiter);
                encode(&self.service, &mut self.output, asked.id, &reply, self.wants_notes);
            }
            answer => self.finish_in_task(asked, answer),
        }
    }

    fn forget(&mut self, request_bytes: usize, waiter: Option<u64>) {
        waiter.into_iter().for_each(|id| self.waiters.remove(id));
        self.in_flight_bytes -= request_bytes;
    }

    /// Starts `puts` as one transaction, or gives them back.
    pub(super) fn start_puts(&mut self, puts: Puts, stopwatch: &mut Stopwatch) -> Result<(), Puts> {
        let (Puts { ids, requests, bytes }, wants_notes) = (puts, self.wants_notes);
        let answer = match self.service.submit_puts(requests, self.caller, stopwatch) {
            Ok(answer) => answer,
            Err(requests) => return Err(Puts { ids, requests, bytes }),
        };
        let sharers = ids.len() - 1;
        let encode_all = move |service: &Service, output: &mut Vec<u8>, reply| {
            ids.iter().for_each(|&id| encode(service, output, id, &reply, wants_notes));
        };
        if let Answer::Now(reply) = answer {
            encode_all(&self.service, &mut self.output, reply);
            return Ok(());
        }
        let service = Arc::clone(&self.service);
        self.in_flight_bytes += bytes;
        self.in_flight_sharers += sharers;
        self.in_flight.spawn(async move {
            let reply = contain_future(pin!(answer.wait())).await.flatten();
            let frame = (!needs_hang_up(&service, &reply, wants_notes, true)).then(|| {
                let mut frames = Vec::new();
                encode_all(&service, &mut frames, reply);
                Outbound::small(frames)
            });
            Finished { request_bytes: bytes, sharers, frame, ..Finished::default() }
        });
        Ok(())
    }

    /// What is to be sent, and a future that ends when there is a reply to [`add`](Self::add).
    pub(super) fn split(&mut self) -> (&[u8], impl Future<Output = Result<Ready, JoinError>>) {
        let has_room = self.has_room_for_output();
        let Self { in_flight, streams, held, service, .. } = self;
        let next = async move {
            if !has_room {
                return std::future::pending().await;
            }
            tokio::select! {
                Some(finished) = in_flight.join_next() => finished.map(Ready::Finished),
                (request, is_durable) = held.next(service) => Ok(Ready::Released(request, is_durable)),
                frames = streams.next() => {
                    let frame = Some(frames?);
                    Ok(Ready::Finished(Finished { frame, ..Finished::default() }))
                }
            }
        };
        let sending = match &self.large {
            Some(large) if self.output.is_empty() => large.as_ref(),
            _ => &self.output,
        };
        (&sending[self.sent_bytes..], next)
    }

    /// Queues a reply, and with it the others that are ready, so that one write takes them all.
    pub(super) fn add(&mut self, ready: Ready) -> std::io::Result<()> {
        match ready {
            Ready::Finished(first) => return self.add_finished(first),
            Ready::Released((asked, answer), true) => self.finish_in_place(asked, answer),
            Ready::Released((asked, answer), false) => self.finish_in_task(asked, answer),
        }
        while self.has_room_for_output()
            && let Some((asked, answer)) = self.held.next_durable(&self.service)
        {
            self.finish_in_place(asked, answer);
        }
        Ok(())
    }

    fn add_finished(&mut self, first: Finished) -> std::io::Result<()> {
        let mut next = Some(first);
        while let Some(Finished { request_bytes, sharers, waiter, frame, _encoding }) = next {
            self.in_flight_sharers -= sharers;
            self.forget(request_bytes, waiter);
            let frame =
                frame.ok_or_else(|| std::io::Error::other("a write's outcome is unknown"))?;
            if frame.as_ref().len() > MAX_UNSENT_BYTES {
                self.large = Some(frame);
            } else {
                self.output.extend_from_slice(frame.as_ref());
            }
            let has_room = self.has_room_for_output();
            next = has_room.then(|| self.in_flight.try_join_next()).flatten().transpose()?;
        }
        Ok(())
    }

    pub(super) fn mark_sent(&mut self, bytes: usize) {
        self.sent_bytes += bytes;
        if self.output.is_empty() {
            if self.large.take_if(|large| large.as_ref().len() == self.sent_bytes).is_some() {
                self.sent_bytes = 0;
            }
        } else if self.sent_bytes == self.output.len() {
            self.sent_bytes = 0;
            self.output.clear();
            if self.output.capacity() > 2 * MAX_UNSENT_BYTES {
                self.output = Vec::new();
            }
        }
    }
}

fn is_stream(request: &Request) -> bool {
    matches!(request.action, Action::Watch(_) | Action::Live { .. })
}

async fn submit_large(
    service: Arc<Service>,
    caller: Caller,
    body: Inbound,
) -> Result<(Answer, impl Send)> {
    let shared = Arc::clone(&service);
    let submit = move || {
        shared.memory().check_may_decode()?;
        let request = wire::decode_request(body.bytes(), shared.limits());
        // The bytes go first, so that a write finds only one copy of itself in memory.
        let lease = body.into_lease();
        request.map(|request| (shared.submit(request, caller), lease))
    };
    service.run_codec(submit).await
}

pub(super) struct Asked {
    id: u64,
    request_bytes: usize,
    /// Its id again, if it is among the `waiters`.
    waiter: Option<u64>,
    /// It may have an idempotency key, and so an earlier copy.
    may_be_a_copy: bool,
}

async fn finish(
    service: Arc<Service>,
    encoding: Arc<Semaphore>,
    Asked { id, request_bytes, waiter, may_be_a_copy }: Asked,
    answer: Answer,
    hangup: Hangup,
    wants_notes: bool,
) -> Finished {
    let reply = contain_future(pin!(hangup.await_reply(answer))).await.flatten();
    let finished = Finished { request_bytes, waiter, ..Finished::default() };
    if needs_hang_up(&service, &reply, wants_notes, may_be_a_copy) {
        return finished;
    }
    let is_small = is_small(&reply);
    let shared = Arc::clone(&service);
    let to_frame = move || {
        let mut frame = Vec::new();
        encode(&shared, &mut frame, id, &reply, wants_notes);
        frame
    };
    if is_small {
        return Finished { frame: Some(Outbound::small(to_frame())), ..finished };
    }
    let turn = encoding.acquire_owned().await.ok();
    let frame = Box::pin(Outbound::large(service.memory(), service.run_codec(to_frame)));
    Finished { frame: Some(frame.await), _encoding: turn, ..finished }
}

/// The first release's client, which asks for no notes, takes any error for "not committed". Only a
/// broken connection tells it that a write, or an earlier copy of it, may still commit. The error that
/// is then not sent is counted here.
fn needs_hang_up(
    service: &Service,
    reply: &Result<Reply>,
    wants_notes: bool,
    may_be_a_copy: bool,
) -> bool {
    let Err(Error { code, .. }) = *reply else { return false };
    let is_needed = !wants_notes
        && (code == ErrorCode::OutcomeUnknown || (code == ErrorCode::NoLeader && may_be_a_copy));
    if is_needed {
        service.count_error(code);
    }
    is_needed
}

pub(super) fn encode(
    service: &Service,
    output: &mut Vec<u8>,
    id: u64,
    reply: &Result<Reply>,
    wants_notes: bool,
) {
    // The service applied the limit on a reply's size before it committed. To apply it again to
    // another encoding could report an error for a transaction that took effect.
    static NO_LIMITS: LazyLock<Limits> = LazyLock::new(Limits::widest);
    let write = |output: &mut Vec<u8>, reply: &Result<Reply>| {
        if let Err(error) = reply {
            service.count_error(error.code);
        }
        match wants_notes {
            true => wire::encode_noted_reply(output, id, reply, &NO_LIMITS),
            false => wire::encode_reply(output, id, reply, &NO_LIMITS),
        }
        #[cfg(test)]
        crate::transport::panics::tests::on_reply(reply);
    };
    let start = output.len();
    if let Err(error) = contain(|| write(output, reply)) {
        output.truncate(start);
        write(output, &Err(error));
    }
}
