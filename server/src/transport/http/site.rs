//! Keeps web pages from reaching the server through a visitor's browser.
//!
//! Bodies are accepted under any content type, so a page needs no preflight to send one. The
//! browser still names the page in `Origin`. A page can dodge that by pointing its own host name at
//! 127.0.0.1, but then that name is in `Host`. With tokens any `Host` will do, since the page has
//! no token.

use axum::http::header::{HOST, ORIGIN};
use axum::http::{HeaderMap, HeaderValue};
use tinedb_proto::{Error, ErrorCode};

use crate::config::is_loopback;

pub(super) fn check(headers: &HeaderMap, needs_loopback_host: bool) -> Result<(), Error> {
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
