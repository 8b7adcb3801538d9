//! Decides whether a request may come in, and as which caller.

use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::http::{Extensions, HeaderMap, Method, Request};
use tinedb_proto::{Error, ErrorCode};

use super::headers::single;
use super::site::Site;
use crate::Tokens;
use crate::config::access::Caller;
use crate::service::{Absence, Attendance};

pub(super) struct Door {
    pub(super) tokens: Option<Tokens>,
    pub(super) site: Site,
}

impl Door {
    /// Refuses the request, or notes in it what [`caller`] is to give.
    pub(super) fn admit<B>(&self, request: &mut Request<B>) -> Result<(), Error> {
        self.site.check(request)?;
        let Some(tokens) = &self.tokens else { return Ok(()) };
        let (is_read, path) =
            (matches!(*request.method(), Method::GET | Method::HEAD), request.uri().path());
        if is_read && matches!(path, "/" | "/healthz" | "/readyz") {
            return Ok(());
        }
        let caller = identify(tokens, request.headers())?;
        if !caller.may_write() {
            // A transaction is judged by what it does. Any other route is by its method.
            if !is_read && !path.starts_with("/v1/txn") {
                return caller.check_may_write();
            }
            request.extensions_mut().insert(caller);
        }
        Ok(())
    }
}

/// Who sent a request that was admitted. Only readers are noted, since a note costs an allocation.
pub(super) fn caller(extensions: &Extensions) -> Caller {
    extensions.get().copied().unwrap_or(Caller::Writer)
}

/// Keeps a transaction from waiting for a change once its token is gone.
pub(super) fn end_at_revocation(attendance: &Attendance, head: &Parts) {
    if let Some((tokens, token)) = head.extensions.get::<Tokens>().zip(bearer_token(&head.headers))
    {
        let revoked = tokens.revoked(token, caller(&head.extensions));
        attendance.end_at(async {
            revoked.await;
            Absence::Revoked
        });
    }
}

fn identify(tokens: &Tokens, headers: &HeaderMap) -> Result<Caller, Error> {
    single(headers, AUTHORIZATION)?;
    let message = match bearer_token(headers).map(|token| tokens.find(token)) {
        Some(Some(caller)) => return Ok(caller),
        Some(None) => "the token is not one of those in the server's --token-file",
        None => "this server needs a token; send the header `Authorization: Bearer TOKEN`",
    };
    Err(Error::new(ErrorCode::Unauthorized, message))
}

pub(super) fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) =
        headers.get(AUTHORIZATION)?.as_bytes().split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then_some(token.trim_ascii())
}
