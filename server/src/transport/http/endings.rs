//! What can end a wire connection or a stream of events from the server's side.

use axum::extract::Request;

use super::access;
use crate::Tokens;
use crate::transport::listener::Drain;

#[derive(Clone)]
pub(super) struct Endings {
    pub(super) drain: Drain,
    pub(super) tokens: Option<Tokens>,
}

pub(super) enum Ending {
    Shutdown,
    /// The request's token is gone, or has other rights.
    Revocation,
}

impl Endings {
    /// Gives a drain, for which the server's shutdown waits, and the first ending to come.
    pub(super) fn first_of(request: &mut Request) -> (Drain, impl Future<Output = Ending> + use<>) {
        let Self { mut drain, tokens } =
            request.extensions_mut().remove().expect("every request for this path is given them");
        let (caller, token) =
            (access::caller(request.extensions()), access::bearer_token(request.headers()));
        let revoked = tokens.zip(token).map(|(tokens, token)| tokens.revoked(token, caller));
        let revocation = async {
            let Some(revoked) = revoked else { return std::future::pending().await };
            revoked.await;
        };
        (drain.clone(), async move {
            tokio::select! {
                biased;
                () = drain.begun() => Ending::Shutdown,
                () = revocation => Ending::Revocation,
            }
        })
    }
}
