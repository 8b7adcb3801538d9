//! The answering side of connections.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use super::Lane;
use super::calls::Answerer;
use super::frames::{self, DISMISS, Frame};
use super::handshake::{Hello, Stream, is_refusal};
use crate::node::Node;
use crate::types::NodeId;

/// How many connections may be open that have not proved the secret, and for how long.
const MOST_STRANGERS: usize = 256;
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const MOST_CALLS: usize = 1 << 20;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const WARNING_PERIOD: Duration = Duration::from_secs(10);

/// What a caller can say while its call runs. Both end when the caller is gone, too.
pub struct HungUp {
    /// Ends at [`Forwarded::dismiss`](crate::Forwarded::dismiss), or with `cancelled`.
    pub dismissed: oneshot::Receiver<()>,
    /// Ends at [`Forwarded::cancel`](crate::Forwarded::cancel).
    pub cancelled: oneshot::Receiver<()>,
}

/// Answers the requests that the member with the given id has forwarded.
pub type Handler =
    Arc<dyn Fn(NodeId, Vec<u8>, HungUp) -> BoxFuture<'static, Vec<u8>> + Send + Sync>;

struct Arrival {
    node: Arc<Node>,
    from: SocketAddr,
    place: OwnedSemaphorePermit,
    next_warning: Arc<Mutex<Instant>>,
}

pub(crate) async fn run(node: Arc<Node>, listener: TcpListener) {
    let strangers = Arc::new(Semaphore::new(MOST_STRANGERS));
    let next_warning = Arc::new(Mutex::new(Instant::now()));
    loop {
        let Ok((tcp, from)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if let Ok(place) = Arc::clone(&strangers).try_acquire_owned() {
            let (node, next_warning) = (Arc::clone(&node), Arc::clone(&next_warning));
            tokio::spawn(Arrival { node, from, place, next_warning }.greet(tcp));
        }
    }
}

impl Arrival {
    async fn in_time<T>(&self, step: impl Future<Output = io::Result<T>>) -> Option<T> {
        let outcome = timeout(HANDSHAKE_TIME, step).await.ok()?;
        let mut next_warning = self.next_warning.lock();
        if let Err(error) = &outcome
            && is_refusal(error)
            && Instant::now() >= *next_warning
        {
            *next_warning = Instant::now() + WARNING_PERIOD;
            tracing::warn!("refused a peer at {}: {error}", self.from);
        }
        outcome.ok()
    }

    async fn greet(self, mut tcp: TcpStream) -> Option<()> {
        let lane = self.in_time(self.node.peers.credentials.greet(&mut tcp)).await?;
        if lane != Lane::Forward {
            return self.serve(tcp, lane).await;
        }
        // Requests run on the server's threads, and leave Raft's to Raft.
        let (tcp, server) = (tcp.into_std().ok()?, self.node.server.clone());
        server.spawn(async move { self.serve(TcpStream::from_std(tcp).ok()?, lane).await });
        Some(())
    }

    async fn serve(self, tcp: TcpStream, lane: Lane) -> Option<()> {
        let credentials = &self.node.peers.credentials;
        let proven = |hello: &Hello| {
            let Hello { cluster, target, .. } = hello;
            let is_old_self = target.id.is_some_and(|id| id != credentials.id)
                && target.name.as_ref() == Some(&credentials.name);
            if cluster.is_some() && is_old_self {
                self.node.called_as_old_self.notify_one();
            }
        };
        let (stream, caller) = self.in_time(credentials.admit(tcp, lane, proven)).await?;
        let (limits, mut is_closed) = (credentials.limits(lane), self.node.is_closed.subscribe());
        let Self { node, place, .. } = self;
        drop(place);
        let handler = if lane == Lane::Forward {
            node.handler.get()?.clone()
        } else {
            Answerer::handler(Arc::clone(&node), lane)
        };
        drop(node);
        tokio::select! {
            _ = is_closed.wait_for(|&is_closed| is_closed) => None,
            ended = answer(stream, limits, caller, &handler) => ended.ok(),
        }
    }
}

async fn answer(
    stream: Stream,
    limits: frames::Limits,
    caller: NodeId,
    handler: &Handler,
) -> io::Result<()> {
    // Dropping a call's senders is what tells its handler.
    let running =
        Mutex::new(HashMap::<u64, (Option<oneshot::Sender<()>>, oneshot::Sender<()>)>::new());
    let (replies, mut outgoing) = mpsc::unbounded_channel();
    let prepare = |frame: Frame| {
        running.lock().remove(&frame.id);
        Some(frame)
    };
    let receive = |Frame { id, body }| {
        let mut running = running.lock();
        if id & DISMISS != 0 {
            running.entry(id ^ DISMISS).and_modify(|(attends, _)| *attends = None);
        } else if body.is_empty() {
            running.remove(&id);
        } else if running.len() < MOST_CALLS {
            let ((attends, dismissed), (waits, cancelled)) =
                (oneshot::channel(), oneshot::channel());
            running.insert(id, (Some(attends), waits));
            let hung_up = HungUp { dismissed, cancelled };
            let (reply, replies) = (handler(caller, body, hung_up), replies.clone());
            tokio::spawn(async move { _ = replies.send(Frame { id, body: reply.await }) });
        } else {
            return Err(io::Error::other("too many calls are under way"));
        }
        Ok(())
    };
    frames::exchange(stream, limits, None, &mut outgoing, prepare, receive).await
}
