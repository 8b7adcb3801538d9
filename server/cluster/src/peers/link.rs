//! The calling side of a connection.
//!
//! A call's id is never used twice, and a reply is looked up among the calls of its own connection.
//! So a reply can reach no other caller, however connections break.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, io};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::frames::{self, DISMISS, Frame};
use super::handshake::is_refusal;
use super::{Call, Credentials, Lane, Target};
use crate::types::{decode, encode};

/// Why a call has no reply.
#[derive(Clone, Debug)]
pub enum CallError {
    /// The peer has not seen it.
    NotSent(String),
    /// The peer has not seen it, and says that it wants none from this node.
    Refused(String),
    /// The peer may have acted on it.
    Broken(String),
}

impl fmt::Display for CallError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::NotSent(cause) | Self::Refused(cause) | Self::Broken(cause)) = self;
        formatter.write_str(cause)
    }
}

type ReplyTo = oneshot::Sender<Result<Vec<u8>, CallError>>;

enum Outgoing {
    Call(Frame, ReplyTo),
    /// After these two the caller still wants the reply.
    Dismiss(u64),
    Cancel(u64),
    Abandon(u64),
}

/// Its task ends when the last clone and the last call are dropped.
#[derive(Clone)]
pub(crate) struct Link {
    outgoing: mpsc::UnboundedSender<Outgoing>,
    last_id: Arc<AtomicU64>,
    max_bytes: usize,
}

/// A call that is under way. Dropping it tells the peer that nobody waits.
pub struct Forwarded {
    id: u64,
    outgoing: mpsc::UnboundedSender<Outgoing>,
    reply: oneshot::Receiver<Result<Vec<u8>, CallError>>,
    has_ended: bool,
}

impl Forwarded {
    /// The peer's reply. It is safe to cancel, and must not be awaited again after it has ended.
    pub async fn reply(&mut self) -> Result<Vec<u8>, CallError> {
        let reply = (&mut self.reply).await;
        self.has_ended = true;
        reply.unwrap_or_else(|_| Err(CallError::Broken("this node is stopping".into())))
    }

    /// Tells the peer that the request is to stop waiting for a change. The reply still comes.
    pub fn dismiss(&self) {
        _ = self.outgoing.send(Outgoing::Dismiss(self.id));
    }

    /// Tells the peer that the client has hung up. The reply still comes.
    pub fn cancel(&self) {
        _ = self.outgoing.send(Outgoing::Cancel(self.id));
    }
}

impl Drop for Forwarded {
    fn drop(&mut self) {
        if !self.has_ended {
            _ = self.outgoing.send(Outgoing::Abandon(self.id));
        }
    }
}

impl Link {
    pub fn new(credentials: &Arc<Credentials>, lane: Lane, target: Target) -> Self {
        let (outgoing, queue) = mpsc::unbounded_channel();
        tokio::spawn(keep_calling(Arc::clone(credentials), lane, target, queue));
        Self { outgoing, last_id: Arc::default(), max_bytes: credentials.limits(lane).bytes }
    }

    /// `body` is not empty.
    pub fn send(&self, body: Vec<u8>) -> Forwarded {
        let (id, (reply_to, reply)) = (self.last_id.fetch_add(1, Relaxed) + 1, oneshot::channel());
        if body.len() > self.max_bytes {
            _ = reply_to.send(Err(CallError::Refused("the message is too large".into())));
        } else {
            _ = self.outgoing.send(Outgoing::Call(Frame { id, body }, reply_to));
        }
        Forwarded { id, outgoing: self.outgoing.clone(), reply, has_ended: false }
    }

    pub async fn call<T: DeserializeOwned>(&self, call: &Call) -> Result<T, CallError> {
        let reply = self.send(encode(call)).reply().await?;
        let reply = decode::<Result<T, String>>(&reply).map_err(|error| error.to_string());
        reply.flatten().map_err(CallError::Broken)
    }
}

async fn keep_calling(
    credentials: Arc<Credentials>,
    lane: Lane,
    target: Target,
    mut queue: mpsc::UnboundedReceiver<Outgoing>,
) {
    let (limits, mut last_refusal) = (credentials.limits(lane), String::new());
    while let Some(first) = queue.recv().await {
        if !matches!(&first, Outgoing::Call(_, reply_to) if !reply_to.is_closed()) {
            continue;
        }
        let dialling = timeout(2 * credentials.election_timeout, credentials.dial(lane, &target));
        let error = match dialling.await.map_err(io::Error::from).flatten() {
            Ok(stream) => {
                carry(stream, limits, first, &mut queue, &target).await;
                continue;
            }
            Err(error) => error,
        };
        let cause = format!("cannot reach the peer at {}: {error}", target.address);
        let error = if is_refusal(&error) {
            if std::mem::replace(&mut last_refusal, cause.clone()) != cause {
                tracing::warn!("{cause}");
            }
            CallError::Refused(cause)
        } else {
            CallError::NotSent(cause)
        };
        let waiting = std::iter::from_fn(|| queue.try_recv().ok()).collect::<Vec<_>>();
        for outgoing in waiting.into_iter().chain([first]) {
            if let Outgoing::Call(_, reply_to) = outgoing {
                _ = reply_to.send(Err(error.clone()));
            }
        }
    }
}

/// Makes calls on one connection until it ends.
async fn carry(
    stream: super::handshake::Stream,
    limits: frames::Limits,
    first: Outgoing,
    queue: &mut mpsc::UnboundedReceiver<Outgoing>,
    target: &Target,
) {
    let sent = Mutex::new(HashMap::<u64, ReplyTo>::new());
    let cancel = |id| Frame { id, body: Vec::new() };
    let prepare = |outgoing| match outgoing {
        Outgoing::Call(_, reply_to) if reply_to.is_closed() => None,
        Outgoing::Call(frame, reply_to) => {
            sent.lock().insert(frame.id, reply_to);
            Some(frame)
        }
        Outgoing::Dismiss(id) => sent.lock().contains_key(&id).then(|| cancel(id | DISMISS)),
        Outgoing::Cancel(id) => sent.lock().contains_key(&id).then(|| cancel(id)),
        Outgoing::Abandon(id) => sent.lock().remove(&id).map(|_| cancel(id)),
    };
    let receive = |Frame { id, body }| {
        if let Some(reply_to) = sent.lock().remove(&id) {
            _ = reply_to.send(Ok(body));
        }
        Ok(())
    };
    let first = prepare(first);
    if let Err(error) = frames::exchange(stream, limits, first, queue, prepare, receive).await {
        let cause = format!("the connection to the peer at {} broke: {error}", target.address);
        tracing::debug!("{cause}");
        for reply_to in sent.into_inner().into_values() {
            _ = reply_to.send(Err(CallError::Broken(cause.clone())));
        }
    }
}
