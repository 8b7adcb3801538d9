//! Checks a request's token, and keeps web pages from reaching the server through a visitor's
//! browser.
//!
//! Bodies are accepted under any content type, so a page needs no preflight to send one. The
//! browser still names the page in `Origin`. A page can dodge that by pointing its own host name at
//! 127.0.0.1, but then that name is in `Host`. With tokens any `Host` will do, since the page has none.

use axum::http::header::{AUTHORIZATION, HOST, ORIGIN};
use axum::http::{Extensions, HeaderMap, HeaderValue, Method, Request};
use tinedb_proto::{Error, ErrorCode};

use crate::Tokens;
use crate::access::Caller;
use crate::net::is_loopback;

pub(super) struct Door {
    pub(super) tokens: Option<Tokens>,
    pub(super) on_loopback: bool,
}

impl Door {
    /// Refuses the request, or notes in it what [`caller`] is to give.
    pub(super) fn admit<B>(&self, request: &mut Request<B>) -> Result<(), Error> {
        check_site(request.headers(), self.on_loopback && self.tokens.is_none())?;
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

fn check_site(headers: &HeaderMap, needs_loopback_host: bool) -> Result<(), Error> {
    let host = headers.get(HOST);
    if let Some(host) = host
        && needs_loopback_host
        && !host.to_str().is_ok_and(is_loopback_name)
    {
        let message = format!(
            "the Host {host:?} is not this machine's loopback; address the server as localhost \
             or 127.0.0.1"
        );
        return Err(Error::new(ErrorCode::Forbidden, message));
    }
    if let Some(origin) = headers.get(ORIGIN)
        && !host.is_some_and(|host| is_same_origin(origin, host))
    {
        let message = format!(
            "the Origin {origin:?} is another site; only the server's own pages may call it \
             from a browser"
        );
        return Err(Error::new(ErrorCode::Forbidden, message));
    }
    Ok(())
}

fn is_loopback_name(host: &str) -> bool {
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => name,
        _ => host,
    };
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse().is_ok_and(is_loopback)
}

fn is_same_origin(origin: &HeaderValue, host: &HeaderValue) -> bool {
    let origin = origin.as_bytes();
    let authority = origin.strip_prefix(b"http://").or_else(|| origin.strip_prefix(b"https://"));
    authority.is_some_and(|authority| authority.eq_ignore_ascii_case(host.as_bytes()))
}
