//! Keeps web pages from reaching the server through a visitor's browser.
//!
//! Bodies are accepted under any content type, so a page needs no preflight to send one. The
//! browser still names the page in `Origin`. A page can dodge that by pointing its own host name at
//! 127.0.0.1, but then that name is in `Host`. With tokens any `Host` will do, since the page has
//! no token, unless the operator has listed the server's names.

use std::net::{IpAddr, SocketAddr};

use axum::http::header::{HOST, ORIGIN};
use axum::http::{HeaderValue, Request};
use tinedb_proto::{Error, ErrorCode, quote};

use super::headers::single;
use crate::Config;
use crate::config::is_loopback;

pub(super) struct Site {
    /// From `--allow-host`: each a name, perhaps with a port.
    allowed: Vec<String>,
    /// Whether the server counts on being out of other machines' reach.
    is_private: bool,
}

impl Site {
    pub(super) fn new(config: &Config, address: SocketAddr) -> Self {
        let is_private = is_loopback(address.ip()) && config.tokens.is_none();
        Self { allowed: config.allowed_hosts.clone(), is_private }
    }

    pub(super) fn check<B>(&self, request: &Request<B>) -> Result<(), Error> {
        fn text(value: &HeaderValue) -> std::borrow::Cow<'_, str> {
            String::from_utf8_lossy(value.as_bytes())
        }
        let header = single(request.headers(), HOST)?.map(text);
        // A target that is a whole URL overrides the header.
        let host = request.uri().authority().map(|it| it.as_str()).or(header.as_deref());
        if let Some(host) = host.filter(|host| !self.is_own_name(split_port(host).0)) {
            let message = format!(
                "the Host {} is not a name of this server; address it as localhost or 127.0.0.1, \
                 or allow the name with `tinedb serve --allow-host`",
                quote(host)
            );
            return Err(Error::new(ErrorCode::Forbidden, message));
        }
        let origin = single(request.headers(), ORIGIN)?.map(text);
        if let Some(origin) = origin.filter(|origin| !self.is_own_origin(origin, host)) {
            let message = format!(
                "the Origin {} is another site; only the server's own pages may call it from a \
                 browser. Behind a proxy, give its name and port to `tinedb serve --allow-host`",
                quote(&origin)
            );
            return Err(Error::new(ErrorCode::Forbidden, message));
        }
        Ok(())
    }

    /// No page can rebind an IP address, so probes and scrapers that use one need no flag.
    fn is_own_name(&self, name: &str) -> bool {
        let address = || name.trim_matches(['[', ']']).parse::<IpAddr>();
        (!self.is_private && self.allowed.is_empty())
            || name.eq_ignore_ascii_case("localhost")
            || address().is_ok_and(|address| !self.is_private || is_loopback(address))
            || self.allowed.iter().any(|allowed| split_port(allowed).0.eq_ignore_ascii_case(name))
    }

    /// Another port of the same name is another site.
    fn is_own_origin(&self, origin: &str, host: Option<&str>) -> bool {
        let (authority, default_port) = match origin.split_once("://") {
            Some(("http", authority)) => (authority, "80"),
            Some(("https", authority)) => (authority, "443"),
            _ => return false,
        };
        let (name, port) = split_port(authority);
        let mut own =
            host.into_iter().chain(self.allowed.iter().map(String::as_str)).map(split_port);
        own.any(|(own_name, own_port)| {
            own_name.eq_ignore_ascii_case(name)
                && own_port.unwrap_or(default_port) == port.unwrap_or(default_port)
        })
    }
}

fn split_port(authority: &str) -> (&str, Option<&str>) {
    match authority.rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => (name, Some(port)),
        _ => (authority, None),
    }
}
