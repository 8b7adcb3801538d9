//! Gets a request answered: reconnects, times out, and sends again only what is safe to.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tinedb_proto::{Action, Op, Reply, Request};
use tokio::time::timeout;

use crate::backoff::Backoff;
use crate::connection::Connection;
use crate::endpoint::Endpoint;
use crate::idempotency::Keys;
use crate::{Config, Error, ErrorCode, Result, ServerError};

/// What all the clones of a client share.
pub(crate) struct Dispatcher {
    endpoint: Endpoint,
    keys: Keys,
    current: Mutex<Option<Arc<Connection>>>,
    /// Held while connecting, so that callers who lost one connection open one new one.
    connecting: tokio::sync::Mutex<()>,
}

/// What receiving a request twice would do.
#[derive(Clone, Copy, PartialEq)]
enum Effect {
    /// No harm.
    Repeatable,
    /// Change an open transaction twice, though nothing is committed yet.
    Buffered,
    /// Commit twice, unless it carries an idempotency key.
    Write,
}

impl Effect {
    fn of(action: &Action) -> Self {
        match action {
            Action::Txn { ops, options } if options.read_only || only_reads(ops) => {
                Self::Repeatable
            }
            Action::Get { .. }
            | Action::Scan(_)
            | Action::Begin(_)
            | Action::BeginBulk { .. }
            | Action::Rollback { .. }
            | Action::GetModule { .. }
            | Action::ListModules
            | Action::GetTuning
            | Action::SetTuning(_) => Self::Repeatable,
            Action::Ops { .. }
            | Action::ScanOpen { .. }
            | Action::ReadModules { .. }
            | Action::WriteModule { .. } => Self::Buffered,
            _ => Self::Write,
        }
    }
}

fn only_reads(ops: &[Op]) -> bool {
    ops.iter().all(|op| match op {
        Op::Get { .. } | Op::Check { .. } | Op::Scan(_) | Op::Join { .. } => true,
        Op::Fork { ops, .. } | Op::Try { ops } => only_reads(ops),
        _ => false,
    })
}

/// How far a call got. It outlives the call's future, which a time-out drops.
#[derive(Default)]
struct Progress {
    copies_sent: u32,
    /// The connection that the last copy went to, and its count of reads just before.
    last_sent_on: Option<(Arc<Connection>, u64)>,
}

impl Dispatcher {
    /// Connects once, so that a wrong address is reported at once.
    pub async fn connect(url: &str, config: &Config) -> Result<Self> {
        let dispatcher = Self {
            endpoint: Endpoint::new(url, config)?,
            keys: Keys::new(),
            current: Mutex::default(),
            connecting: tokio::sync::Mutex::default(),
        };
        dispatcher.reconnect(config).await?;
        Ok(dispatcher)
    }

    pub async fn send(&self, action: Action, config: &Config) -> Result<Reply> {
        let effect = Effect::of(&action);
        let key = (effect == Effect::Write && config.resend_writes).then(|| self.keys.next());
        let may_resend = effect == Effect::Repeatable || key.is_some();
        let request = Request::new(action, key);

        let mut progress = Progress::default();
        let exchange = self.exchange(&request, may_resend, config, &mut progress);
        let answer = timeout(config.timeout, exchange).await.unwrap_or_else(|_| {
            self.retire_if_silent(&progress);
            Err(Error::Timeout(config.timeout))
        });
        let cause = match answer {
            Ok(Ok(reply)) => {
                self.forget_if_spent(request, &progress);
                return Ok(reply);
            }
            Ok(Err(error)) if effect == Effect::Write && progress.copies_sent > 1 => {
                return Err(after_resending(&request.action, error));
            }
            Ok(Err(error)) => return Err(Error::Server(error)),
            Err(cause) => cause,
        };
        let in_doubt = effect == Effect::Write && progress.copies_sent > 0;
        Err(if in_doubt { Error::OutcomeUnknown(cause.into()) } else { cause })
    }

    async fn exchange(
        &self,
        request: &Request,
        may_resend: bool,
        config: &Config,
        progress: &mut Progress,
    ) -> Result<Result<Reply, ServerError>> {
        let mut backoff = Backoff::default();
        loop {
            let current = self.current.lock().clone();
            let connection = match current {
                Some(connection) => connection,
                // Boxed, or every call's future would have room for this rare path.
                None => Box::pin(self.keep_reconnecting(config)).await?,
            };
            let reads = connection.reads();
            let (connection, _) = &*progress.last_sent_on.insert((connection, reads));
            if let Some(ticket) = connection.send(request)? {
                progress.copies_sent += 1;
                match ticket.answer().await {
                    Err(Error::Disconnected) if may_resend => {}
                    answer => return answer,
                }
            }
            self.retire(connection);
            Box::pin(backoff.pause()).await;
        }
    }

    async fn keep_reconnecting(&self, config: &Config) -> Result<Arc<Connection>> {
        let (started, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            let error = match self.reconnect(config).await {
                Ok(connection) => return Ok(connection),
                Err(error) => error,
            };
            let may_pass = matches!(error, Error::Connect { .. })
                || error.code() == Some(ErrorCode::Overloaded);
            if !may_pass || started.elapsed() >= config.reconnect_time {
                return Err(error);
            }
            backoff.pause().await;
        }
    }

    async fn reconnect(&self, config: &Config) -> Result<Arc<Connection>> {
        let attempt = async {
            let _connecting = self.connecting.lock().await;
            if let Some(connection) = self.current.lock().clone() {
                return Ok(connection);
            }
            let (stream, received) = self.endpoint.open().await?;
            let connection = Arc::new(Connection::start(stream, received));
            *self.current.lock() = Some(Arc::clone(&connection));
            Ok(connection)
        };
        let timed_out = |_| Err(self.endpoint.unreachable(io::ErrorKind::TimedOut.into()));
        timeout(config.connect_timeout, attempt).await.unwrap_or_else(timed_out)
    }

    /// Frees the record of a write that was answered, unless another copy of it may still be on
    /// its way. Nobody waits for this: if it is lost, the records expire.
    fn forget_if_spent(&self, request: Request, progress: &Progress) {
        if progress.copies_sent == 1
            && let Some((connection, _)) = &progress.last_sent_on
            && let Some(key) = request.idempotency_key
            && let Some(idempotency_keys) = self.keys.spend(key)
        {
            let _ = connection.send(&Action::Forget { idempotency_keys }.into());
        }
    }

    /// Sends no more calls to `connection`. It closes when the last one in flight on it ends.
    fn retire(&self, connection: &Arc<Connection>) {
        self.current.lock().take_if(|current| Arc::ptr_eq(current, connection));
    }

    /// A peer that vanished sends no reset, so silence for a whole time-out is the only sign.
    fn retire_if_silent(&self, progress: &Progress) {
        if let Some((connection, reads)) = &progress.last_sent_on
            && connection.reads() == *reads
        {
            self.retire(connection);
        }
    }
}

/// What an error says about a write of which an earlier copy went unanswered.
fn after_resending(action: &Action, error: ServerError) -> Error {
    match (action, error.code) {
        // A commit that happened would have been answered from its record, and a transaction that
        // has ended can never commit.
        (Action::Commit { .. }, ErrorCode::TxnExpired) => Error::Disconnected,
        (Action::Commit { .. }, ErrorCode::Conflict) => Error::Server(error),
        // A failure leaves no record, so the earlier copy may yet arrive and succeed.
        _ => Error::OutcomeUnknown(Error::Server(error).into()),
    }
}
