//! The requests of one connection, from their frames to the bytes of their replies.

use std::sync::{Arc, LazyLock};

use bytes::BytesMut;
use tinedb_proto::{Limit, Limits, Reply, Result, wire};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::{JoinError, JoinSet};

use super::frames::Frame;
use crate::scheduler::{Answer, SMALL_BYTES};
use crate::service::{Service, is_small};

/// Above the default length of the queue, so that a client is told `overloaded` before its
/// connection stalls.
const MAX_IN_FLIGHT: usize = 4096;
/// With this much unsent, the connection takes on nothing more.
const MAX_UNSENT_BYTES: usize = 256 << 10;

pub(super) struct Replies {
    service: Arc<Service>,
    /// Dropping these cancels their transactions.
    in_flight: JoinSet<Finished>,
    in_flight_bytes: usize,
    /// Large replies are encoded one at a time, as the client takes them. Until then they share
    /// their values with the store.
    encoding: Arc<Semaphore>,
    output: Vec<u8>,
    sent_bytes: usize,
    /// A frame that takes the place of `output` once that is sent, since copying it is long work.
    large: Option<Vec<u8>>,
}

pub(super) struct Finished {
    request_bytes: usize,
    frame: Vec<u8>,
    _encoding: Option<OwnedSemaphorePermit>,
}

impl Replies {
    pub(super) fn new(service: Arc<Service>) -> Self {
        Self {
            service,
            in_flight: JoinSet::new(),
            in_flight_bytes: 0,
            encoding: Arc::new(Semaphore::new(1)),
            output: Vec::new(),
            sent_bytes: 0,
            large: None,
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.has_room_for_output()
            && self.in_flight.len() < MAX_IN_FLIGHT
            && self.in_flight_bytes <= self.service.limits.request_bytes
    }

    fn has_room_for_output(&self) -> bool {
        self.output.len() < MAX_UNSENT_BYTES && self.large.is_none()
    }

    pub(super) fn is_done(&self) -> bool {
        self.in_flight.is_empty() && self.output.is_empty()
    }

    pub(super) fn start(&mut self, frame: Frame) {
        let service = &self.service;
        let (id, request_bytes, answer) = match frame {
            Frame::TooLarge { id } => {
                (id, 0, Answer::Now(Err(service.limits.exceeded(Limit::RequestBytes))))
            }
            Frame::Whole { id, body } if body.len() <= SMALL_BYTES => {
                (id, body.len(), submit(service, &body))
            }
            Frame::Whole { id, body } => {
                (id, body.len(), Answer::later(submit_large(Arc::clone(service), body)))
            }
        };
        match answer {
            Answer::Now(reply) if is_small(&reply) => encode(service, &mut self.output, id, &reply),
            answer => {
                let (service, encoding) = (Arc::clone(service), Arc::clone(&self.encoding));
                self.in_flight_bytes += request_bytes;
                self.in_flight.spawn(finish(service, encoding, id, request_bytes, answer));
            }
        }
    }

    /// What is to be sent, and a future that ends when there is a reply to [`add`](Self::add).
    pub(super) fn split(&mut self) -> (&[u8], impl Future<Output = Result<Finished, JoinError>>) {
        let has_room = self.has_room_for_output();
        let in_flight = &mut self.in_flight;
        let next = async move {
            if has_room && let Some(finished) = in_flight.join_next().await {
                return finished;
            }
            std::future::pending().await
        };
        (&self.output[self.sent_bytes..], next)
    }

    /// Queues a reply, and with it the others that are ready, so that one write takes them all.
    pub(super) fn add(&mut self, first: Finished) -> Result<(), JoinError> {
        let mut next = Some(first);
        while let Some(Finished { request_bytes, frame, _encoding }) = next {
            self.in_flight_bytes -= request_bytes;
            if frame.len() > MAX_UNSENT_BYTES {
                self.large = Some(frame);
            } else {
                self.output.extend_from_slice(&frame);
            }
            let has_room = self.has_room_for_output();
            next = has_room.then(|| self.in_flight.try_join_next()).flatten().transpose()?;
        }
        self.mark_sent(0);
        Ok(())
    }

    pub(super) fn mark_sent(&mut self, bytes: usize) {
        self.sent_bytes += bytes;
        if self.sent_bytes == self.output.len() {
            self.sent_bytes = 0;
            self.output.clear();
            if self.large.is_some() || self.output.capacity() > 2 * MAX_UNSENT_BYTES {
                self.output = self.large.take().unwrap_or_default();
            }
        }
    }
}

fn submit(service: &Arc<Service>, body: &[u8]) -> Answer {
    match wire::decode_request(body, &service.limits) {
        Ok(request) => service.submit(request),
        Err(error) => Answer::Now(Err(error)),
    }
}

async fn submit_large(service: Arc<Service>, body: BytesMut) -> Result<Reply> {
    let shared = Arc::clone(&service);
    service.scheduler.run_codec(move || submit(&shared, &body)).await.wait().await
}

async fn finish(
    service: Arc<Service>,
    encoding: Arc<Semaphore>,
    id: u64,
    request_bytes: usize,
    answer: Answer,
) -> Finished {
    let reply = answer.wait().await;
    let is_small = is_small(&reply);
    let shared = Arc::clone(&service);
    let to_frame = move || {
        let mut frame = Vec::new();
        encode(&shared, &mut frame, id, &reply);
        frame
    };
    if is_small {
        return Finished { request_bytes, frame: to_frame(), _encoding: None };
    }
    let turn = encoding.acquire_owned().await.ok();
    Finished { request_bytes, frame: service.scheduler.run_codec(to_frame).await, _encoding: turn }
}

fn encode(service: &Service, output: &mut Vec<u8>, id: u64, reply: &Result<Reply>) {
    if let Err(error) = reply {
        service.metrics.count_error(error.code);
    }
    // The service applied the limit on a reply's size before it committed. To apply it again to
    // another encoding could report an error for a transaction that took effect.
    static NO_LIMITS: LazyLock<Limits> = LazyLock::new(Limits::widest);
    wire::encode_reply(output, id, reply, &NO_LIMITS);
}
