//! Decides whether a request may come in, and as which caller.

use axum::http::header::AUTHORIZATION;
use axum::http::{Extensions, HeaderMap, HeaderValue, Method, Request};
use tinedb_proto::{Error, ErrorCode};

use super::site;
use crate::Tokens;
use crate::config::access::Caller;

pub(super) struct Door {
    pub(super) tokens: Option<Tokens>,
    pub(super) on_loopback: bool,
}

impl Door {
    /// Refuses the request, or notes in it what [`caller`] is to give.
    pub(super) fn admit<B>(&self, request: &mut Request<B>) -> Result<(), Error> {
        site::check(request.headers(), self.on_loopback && self.tokens.is_none())?;
        let Some(tokens) = &self.tokens else { return Ok(()) };
        let (is_read, path) =
            (matches!(*request.method(), Method::GET | Method::HEAD), request.uri().path());
        if is_read && matches!(path, "/" | "/healthz") {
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

fn identify(tokens: &Tokens, headers: &HeaderMap) -> Result<Caller, Error> {
    let credentials = headers.get(AUTHORIZATION).map(HeaderValue::as_bytes);
    let message = match credentials.and_then(|text| text.split_at_checked("Bearer ".len())) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"Bearer ") => {
            match tokens.find(token.trim_ascii()) {
                Some(caller) => return Ok(caller),
                None => "the token is not one of those in the server's --token-file",
            }
        }
        _ => "this server needs a token; send the header `Authorization: Bearer TOKEN`",
    };
    Err(Error::new(ErrorCode::Unauthorized, message))
}
