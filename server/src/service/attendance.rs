//! Whether a request's client is still there for the reply.

use std::sync::Arc;

use tinedb_proto::{Error, ErrorCode};
use tokio::sync::SetOnce;

/// Once it has ended, the request stops waiting for a change, even if it has an idempotency key: a
/// job that it took would reach nobody. Any other work goes on. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Attendance(Arc<Events>);

#[derive(Default)]
struct Events {
    first_wait: SetOnce<()>,
    end: SetOnce<Absence>,
}

/// Why nobody is to get a waiter's result.
#[derive(Clone, Copy)]
pub(crate) enum Absence {
    /// The client has hung up, or abandoned the request.
    Left,
    Revoked,
    Shutdown,
}

/// Ends an attendance when it is dropped.
pub(super) struct LeaveOnDrop(pub(super) Attendance);

impl Attendance {
    pub(crate) fn end(&self, absence: Absence) {
        _ = self.0.end.set(absence);
    }

    /// Ends it when `event` comes, unless it has ended by then.
    pub(crate) fn end_at(&self, event: impl Future<Output = Absence> + Send + 'static) {
        let own = self.clone();
        tokio::spawn(async move {
            tokio::select! {
                absence = event => own.end(absence),
                _ = own.absence() => {}
            }
        });
    }

    pub(super) fn has_ended(&self) -> bool {
        self.0.end.initialized()
    }

    pub(crate) async fn absence(&self) -> Absence {
        *self.0.end.wait().await
    }

    pub(super) fn note_wait(&self) {
        _ = self.0.first_wait.set(());
    }

    /// Ends once the request has begun to wait, and so counts towards the server's limit on waiters.
    pub(crate) async fn first_wait(&self) {
        self.0.first_wait.wait().await;
    }

    /// What a waiter is told once it has ended.
    pub(super) async fn ended(&self) -> Error {
        let (code, cause) = match self.absence().await {
            Absence::Left => {
                (ErrorCode::Cancelled, "its client gave up, or closed its side of the connection")
            }
            Absence::Revoked => (ErrorCode::Unauthorized, "its token is no longer valid for it"),
            Absence::Shutdown => (ErrorCode::Cancelled, "the server is stopping"),
        };
        let message =
            format!("the transaction stopped waiting because {cause}; nothing was written");
        Error::new(code, message)
    }
}

impl Drop for LeaveOnDrop {
    fn drop(&mut self) {
        self.0.end(Absence::Left);
    }
}
