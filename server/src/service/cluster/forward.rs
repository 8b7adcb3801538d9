//! Sends a request to another node, and answers those that others send.
//!
//! ```text
//! | term u64 | the request's age in ms u64 | is a reader u8 | the reader's number u64 | wire frame |
//! ```
//!
//! The reply is a wire frame. A request is forwarded once at most: its first node does all the retrying.

use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tinedb_cluster::{CallError, Handler, HungUp, Member, NodeId};
use tinedb_proto::class::Class;
use tinedb_proto::{Action, Error, ErrorCode, Limits, Reply, Request, Result, wire};

use super::here::NEVER;
use super::route::{Journey, Need, lost_txn};
use super::{no_leader, outcome_unknown};
use crate::config::access::Caller;
use crate::heap::{SMALL_BYTES, is_small, is_small_request};
use crate::service::{Absence, Service};

struct Envelope {
    term: u64,
    age: Duration,
    caller: Caller,
    request: Request,
}

impl Envelope {
    fn encode(&self) -> Result<Vec<u8>> {
        let (is_reader, number) = match self.caller {
            Caller::Writer => (0, 0),
            Caller::Reader(number) => (1, number),
        };
        let mut bytes = Vec::with_capacity(128);
        bytes.extend(self.term.to_le_bytes());
        bytes.extend((self.age.as_millis() as u64).to_le_bytes());
        bytes.push(is_reader);
        bytes.extend(number.to_le_bytes());
        wire::encode_request(&mut bytes, 0, &self.request).map(|()| bytes)
    }

    fn decode(bytes: &[u8], limits: &Limits) -> Result<Self> {
        let split = || {
            let (term, rest) = bytes.split_first_chunk()?;
            let (age, rest) = rest.split_first_chunk()?;
            let (is_reader, rest) = rest.split_first()?;
            let (number, frame) = rest.split_first_chunk()?;
            let numbers = [term, age, number].map(|bytes| u64::from_le_bytes(*bytes));
            Some((numbers, *is_reader != 0, frame.get(wire::HEADER_BYTES..)?))
        };
        let ([term, age_ms, number], is_reader, body) =
            split().ok_or_else(|| Error::bad_request("a forwarded request is cut short"))?;
        // The first node has applied the limit on its size, perhaps to another encoding.
        let mut limits = limits.clone();
        limits.request_bytes = usize::MAX;
        let caller = if is_reader { Caller::Reader(number) } else { Caller::Writer };
        let request = wire::decode_request(body, &limits)?;
        Ok(Self { term, age: Duration::from_millis(age_ms), caller, request })
    }
}

impl Service {
    /// Does `work` on this thread if it `is_small`.
    async fn code<T: Send + 'static>(
        &self,
        is_small: bool,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        if is_small { work() } else { Box::pin(self.run_codec(work)).await }
    }
}

impl Journey {
    pub(super) async fn forward(&self, member: &Member, term: u64) -> Result<Reply> {
        let (service, cluster) = (&self.service, self.service.node());
        let (age, caller) = (self.started.elapsed(), self.caller);
        let envelope = Envelope { term, age, caller, request: self.request.clone() };
        let bytes =
            service.code(is_small_request(&self.request), move || envelope.encode()).await?;

        let mut call = cluster.forward(member, bytes);
        let hung_up = async { self.canceller.interrupt(self.started + NEVER).await };
        let replaced = async {
            cluster.until(|view| view.leader.is_some_and(|leader| leader != member.id)).await;
            // A leader that has handed over is about to answer.
            tokio::time::sleep(cluster.election_timeout() / 2).await;
        };
        let open_id = Class::of(&self.request.action).open_id;
        // Only its own reply can tell what became of a write without a key.
        let may_leave = match self.request.action {
            _ if matches!(self.need, Need::Holder(_)) => false,
            _ if self.need == Need::Barrier || self.request.idempotency_key.is_some() => true,
            Action::Begin(_) | Action::BeginBulk { .. } => true,
            Action::Commit { .. } => false,
            _ => open_id.is_some(),
        };
        let absent = async {
            tokio::select! {
                _ = self.attendance.absence() => {}
                _ = service.seats.server.absence() => {}
            }
        };
        let (mut replaced, mut absent, mut hung_up) = (pin!(replaced), pin!(absent), pin!(hung_up));
        let (mut is_dismissed, mut is_cancelled) = (false, false);
        let reply = loop {
            tokio::select! {
                biased;
                reply = call.reply() => break reply,
                () = &mut replaced, if may_leave => break Err(CallError::Broken(String::new())),
                () = &mut absent, if !is_dismissed => {
                    is_dismissed = true;
                    call.dismiss();
                }
                _ = &mut hung_up, if !is_cancelled => {
                    is_cancelled = true;
                    call.cancel();
                }
            }
        };
        match (reply, &self.request.action) {
            (Ok(frame), _) => {
                let is_small = frame.len() <= SMALL_BYTES;
                let decode =
                    move || wire::decode_reply(frame.get(wire::HEADER_BYTES..).unwrap_or_default());
                match service.code(is_small, decode).await.map_err(|_| outcome_unknown())? {
                    // The other node cannot know why. But a shutdown also ends the attendance.
                    Err(error)
                        if error.code == ErrorCode::Cancelled
                            && self.attendance.has_ended()
                            && !service.seats.server.has_ended() =>
                    {
                        Err(self.attendance.ended().await)
                    }
                    reply => reply,
                }
            }
            (Err(_), _) if matches!(self.need, Need::Holder(_)) => Err(lost_txn()),
            (Err(CallError::NotSent(_) | CallError::Refused(_)), _) => Err(no_leader()),
            (Err(_), Action::Commit { .. }) => Err(outcome_unknown()),
            (Err(_), Action::Rollback { .. } | Action::Begin(_) | Action::BeginBulk { .. }) => {
                Err(no_leader())
            }
            (Err(_), _) if let Some(id) = open_id => {
                service.abandon_anywhere(id, caller);
                Err(lost_txn())
            }
            (Err(_), _) if self.need == Need::Barrier => Err(no_leader()),
            (Err(_), _) => Err(outcome_unknown()),
        }
    }
}

pub(super) fn handler(service: Weak<Service>) -> Handler {
    Arc::new(move |sender, bytes, hung_up| {
        let service = service.upgrade();
        Box::pin(async move {
            let Some(service) = service else { return frame(&Err(no_leader())) };
            let reply = contained(answer(&service, sender, bytes, hung_up)).await;
            service.code(is_small(&reply), move || frame(&reply)).await
        })
    })
}

/// A panic fails only its own request, as it would on the request's first node.
async fn contained(answering: impl Future<Output = Result<Reply>>) -> Result<Reply> {
    let mut answering = pin!(answering);
    std::future::poll_fn(|context| {
        let poll = std::panic::AssertUnwindSafe(|| answering.as_mut().poll(context));
        std::panic::catch_unwind(poll).unwrap_or_else(|_| {
            Err(Error::new(ErrorCode::Internal, "the leader panicked in this request")).into()
        })
    })
    .await
}

fn frame(reply: &Result<Reply>) -> Vec<u8> {
    let mut frame = Vec::new();
    wire::encode_noted_reply(&mut frame, 0, reply, &Limits::widest());
    frame
}

async fn answer(
    service: &Arc<Service>,
    sender: NodeId,
    bytes: Vec<u8>,
    hung_up: HungUp,
) -> Result<Reply> {
    let (is_small, shared) = (bytes.len() <= SMALL_BYTES, Arc::clone(service));
    if !is_small {
        service.memory.check_may_decode()?;
    }
    let decode = move || Envelope::decode(&bytes, &shared.limits);
    let Envelope { term, age, caller, mut request } = service.code(is_small, decode).await?;
    caller.confine(&mut request)?;
    let (cluster, need, now) = (service.node(), Need::of(&request), Instant::now());
    let view = cluster.view();
    // The sender takes a copy of an earlier term for dead, and may have sent another since.
    if view.member(sender).is_none() || (need == Need::Leader && view.term != term) {
        return Err(no_leader());
    }
    let journey = Journey::new(service, request, caller, now.checked_sub(age).unwrap_or(now), need);
    let listen = async {
        _ = hung_up.dismissed.await;
        journey.attendance.end(Absence::Left);
        _ = hung_up.cancelled.await;
        journey.canceller.cancel();
        std::future::pending().await
    };
    tokio::select! {
        biased;
        reply = journey.run_here(now + cluster.patience()) => journey.excuse(reply),
        never = listen => never,
    }
}
