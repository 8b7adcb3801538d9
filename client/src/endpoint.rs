//! From a URL to a socket that speaks the wire protocol, or to the reply to one HTTP request.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tinedb_proto::{Limits, from_value, json, wire};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, lookup_host};

use crate::tls::Tls;
use crate::{Config, Error, Result, ServerError, addresses};

/// The most that is read of a reply to the upgrade.
const MAX_RESPONSE_BYTES: usize = 64 << 10;
/// The most that is read of a reply to any other HTTP request.
const MAX_BODY_BYTES: u64 = 64 << 20;

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// A socket, with or without TLS. What is written to it has to be flushed.
pub(crate) type Stream = Box<dyn Duplex>;

pub(crate) struct Endpoint {
    /// The host, with its port if the URL gave one.
    authority: String,
    address: String,
    /// What comes before `/v1`, for a server behind a reverse proxy.
    base_path: String,
    tls: Option<Tls>,
    /// The header that carries the token, with its line end, or nothing.
    authorization: String,
    connect_timeout: Duration,
    /// The address that accepted the latest upgrade.
    peer: Mutex<Option<SocketAddr>>,
}

impl Endpoint {
    pub fn new(url: &str, config: &Config) -> Result<Self> {
        let invalid = |cause| Err(Error::InvalidUrl { url: url.to_owned(), cause });
        let (scheme, rest) = url.split_once("://").unwrap_or(("http", url));
        let is_secure = scheme.eq_ignore_ascii_case("https");
        if !is_secure && !scheme.eq_ignore_ascii_case("http") {
            return invalid("it must begin with http:// or https://");
        }
        if !rest.bytes().all(|byte| byte.is_ascii_graphic() && !b"@?#".contains(&byte)) {
            return invalid("it may hold only a host, a port and a path, in ASCII without spaces");
        }
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !authority.ends_with(']') => (host, port),
            _ => (authority, if is_secure { "443" } else { "80" }),
        };
        if host.is_empty() {
            return invalid("it names no host");
        }
        if port.parse::<u16>().is_err() {
            return invalid("its port must be a number up to 65535");
        }
        if config.ca_pem.is_some() && !is_secure {
            return invalid("a CA certificate was given, so it must begin with https://");
        }
        let authorization = match &config.token {
            None => String::new(),
            Some(token) if token.0.bytes().all(|byte| byte.is_ascii_graphic()) => {
                format!("Authorization: Bearer {}\r\n", token.0)
            }
            Some(_) => return Err(Error::Encode("a token is one word of visible ASCII".into())),
        };
        let address = format!("{host}:{port}");
        let tls = is_secure.then(|| Tls::new(host, config.ca_pem.as_deref())).transpose();
        Ok(Self {
            tls: tls.map_err(|cause| Error::Tls { address: address.clone(), cause })?,
            authorization,
            peer: Mutex::default(),
            connect_timeout: config.connect_timeout,
            authority: authority.to_owned(),
            address,
            base_path: path.trim_end_matches('/').to_owned(),
        })
    }

    /// Connects and upgrades. Also returns whatever arrived after the upgrade's reply.
    pub async fn open(&self) -> Result<(Stream, BytesMut)> {
        self.open_any(self.resolve().await?).await
    }

    async fn resolve(&self) -> Result<Vec<SocketAddr>> {
        Ok(lookup_host(&self.address).await.map_err(|cause| self.unreachable(cause))?.collect())
    }

    async fn open_any(&self, addresses: Vec<SocketAddr>) -> Result<(Stream, BytesMut)> {
        let upgrade = |address| self.upgrade(address);
        let first = addresses::first_to_answer(addresses, self.connect_timeout, upgrade);
        first.await.map_err(|cause| self.unreachable(cause))?
    }

    pub fn unreachable(&self, cause: io::Error) -> Error {
        Error::Connect { address: self.address.clone(), cause: cause.into() }
    }

    /// The body of a successful reply, from the address that the wire protocol's socket leads to.
    pub async fn request(&self, method: &str, path: &str) -> Result<Vec<u8>> {
        let dial = async || {
            let peer = self.peer.lock().expect("a client starts with an upgrade");
            self.dial(peer).await
        };
        let mut stream = match dial().await {
            Ok(stream) => stream?,
            // The server may have moved to another address since.
            Err(_) => {
                self.open().await?;
                dial().await.map_err(|cause| self.unreachable(cause))??
            }
        };
        let Self { authority, base_path, authorization, .. } = self;
        // HTTP/1.0 gets a body that is not chunked, and that ends with the connection.
        let request = format!(
            "{method} {base_path}{path} HTTP/1.0\r\nHost: {authority}\r\nContent-Length: 0\r\n\
             {authorization}\r\n"
        );
        let mut received = Vec::new();
        let exchange = async {
            stream.write_all(request.as_bytes()).await?;
            stream.flush().await?;
            stream.take(MAX_BODY_BYTES).read_to_end(&mut received).await
        };
        let has_ended = exchange.await.is_ok();

        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut response = httparse::Response::new(&mut headers);
        let Ok(httparse::Status::Complete(head_bytes)) = response.parse(&received) else {
            return Err(Error::Disconnected);
        };
        let body = &received[head_bytes..];
        let length = header(&response, "content-length").and_then(|it| it.parse().ok());
        match response.code.unwrap_or_default() {
            _ if !length.map_or(has_ended, |bytes: usize| bytes == body.len()) => {
                Err(Error::Disconnected)
            }
            200..300 => Ok(body.to_vec()),
            status => Err(server_error(body).map_or_else(
                || Error::Protocol(format!("{} answered {path} with HTTP {status}", self.address)),
                Error::Server,
            )),
        }
    }

    /// The outer error is the network's, and another address may do better.
    async fn dial(&self, peer: SocketAddr) -> io::Result<Result<Stream>> {
        let tcp = TcpStream::connect(peer).await?;
        tcp.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return Ok(Ok(Box::new(tcp))) };
        Ok(match Box::pin(tls.secure(tcp)).await? {
            Ok(secured) => Ok(Box::new(secured)),
            Err(cause) => Err(Error::Tls { address: self.address.clone(), cause }),
        })
    }

    /// The errors are as those of `dial`.
    async fn upgrade(&self, peer: SocketAddr) -> io::Result<Result<(Stream, BytesMut)>> {
        let Self { authority, base_path, authorization, .. } = self;
        let mut stream = match self.dial(peer).await? {
            Ok(stream) => stream,
            Err(error) => return Ok(Err(error)),
        };
        let (path, protocol) = (wire::PATH, wire::PROTOCOL);
        let (notes, notes_version) = wire::NOTES_HEADER;
        let request = format!(
            "GET {base_path}{path} HTTP/1.1\r\nHost: {authority}\r\nConnection: upgrade\r\n\
             Upgrade: {protocol}\r\n{notes}: {notes_version}\r\n{authorization}\r\n"
        );
        stream.write_all(request.as_bytes()).await?;
        stream.flush().await?;

        let mut received = BytesMut::new();
        while received.len() < MAX_RESPONSE_BYTES {
            if stream.read_buf(&mut received).await? == 0 {
                return Err(io::Error::other("it closed the connection before the upgrade"));
            }
            match self.verdict(&received) {
                None => {}
                Some(Err(error)) => return Ok(Err(error)),
                Some(Ok(head_bytes)) => {
                    received.advance(head_bytes);
                    *self.peer.lock() = Some(peer);
                    return Ok(Ok((stream, received)));
                }
            }
        }
        Ok(Err(self.stranger("a reply that is too long")))
    }

    /// The size of a reply that accepts the upgrade; `None` while more of it must be read.
    fn verdict(&self, received: &[u8]) -> Option<Result<usize>> {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut response = httparse::Response::new(&mut headers);
        let head_bytes = match response.parse(received) {
            Ok(httparse::Status::Complete(head_bytes)) => head_bytes,
            Ok(httparse::Status::Partial) => return None,
            Err(_) => return Some(Err(self.stranger("something other than HTTP"))),
        };
        let header = |name| header(&response, name);
        let status = response.code.unwrap_or_default();
        if status == 101 && header("upgrade") == Some(wire::PROTOCOL) {
            return Some(Ok(head_bytes));
        }
        let body_bytes = header("content-length").and_then(|it| it.parse().ok()).unwrap_or(0);
        let body = received[head_bytes..].get(..body_bytes)?;
        Some(Err(match (server_error(body), status) {
            (Some(error), _) => Error::Server(error),
            // A reverse proxy whose server is down, which is worth another try.
            (None, 502..=504) => self.unreachable(io::Error::other(format!("HTTP {status}"))),
            (None, _) => self.stranger(&format!("HTTP {status}")),
        }))
    }

    fn stranger(&self, answer: &str) -> Error {
        let address = &self.address;
        Error::Protocol(format!("{address} answered the upgrade with {answer}; is it tinedb?"))
    }
}

fn header<'a>(response: &httparse::Response<'_, 'a>, name: &str) -> Option<&'a str> {
    let found = response.headers.iter().find(|it| it.name.eq_ignore_ascii_case(name))?;
    std::str::from_utf8(found.value).ok()
}

fn server_error(body: &[u8]) -> Option<ServerError> {
    from_value(json::decode_value(body, &Limits::default()).ok()?.get("error")?).ok()
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;
    use crate::ErrorCode;

    #[test]
    fn urls_give_an_address_and_a_base_path() {
        for (url, address, base_path) in [
            ("http://127.0.0.1:7070", "127.0.0.1:7070", ""),
            ("HTTP://localhost/db/", "localhost:80", "/db"),
            ("localhost:7070/", "localhost:7070", ""),
            ("http://[::1]:7070", "[::1]:7070", ""),
            ("http://[::1]", "[::1]:80", ""),
        ] {
            let endpoint = Endpoint::new(url, &Config::new()).unwrap();
            assert_eq!((&*endpoint.address, &*endpoint.base_path), (address, base_path));
        }
    }

    #[test]
    fn urls_that_cannot_work_are_refused() {
        for url in ["", "ftp://a", "http://:1", "http://a:70000", "http://u@a", "a\r\nX: y"] {
            assert!(
                matches!(Endpoint::new(url, &Config::new()), Err(Error::InvalidUrl { .. })),
                "{url}"
            );
        }
    }

    #[tokio::test]
    async fn an_address_that_is_silent_or_hangs_up_gives_way_to_the_next() {
        let listen = async || TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (silent, hanging_up, serving) = (listen().await, listen().await, listen().await);
        let addresses = [&silent, &hanging_up, &serving].map(|it| it.local_addr().unwrap());
        tokio::spawn(async move { hanging_up.accept().await.map(drop) });
        let server = tokio::spawn(async move {
            let (mut socket, _) = serving.accept().await.unwrap();
            let reply = format!("HTTP/1.1 101 Yes\r\nUpgrade: {}\r\n\r\nthird", wire::PROTOCOL);
            socket.write_all(reply.as_bytes()).await.unwrap();
            socket
        });

        let endpoint = Endpoint::new("localhost:1", &Config::new()).unwrap();
        let opened =
            tokio::time::timeout(Duration::from_secs(60), endpoint.open_any(addresses.into()));
        let (_stream, received) = opened.await.unwrap().unwrap();
        assert_eq!(&received[..], b"third");
        drop(server);

        // The attempt that lost was closed, or this would not end.
        silent.accept().await.unwrap().0.read_to_end(&mut Vec::new()).await.unwrap();
    }

    #[test]
    fn a_refused_upgrade_keeps_the_servers_error() {
        let endpoint = Endpoint::new("localhost:1", &Config::new()).unwrap();
        let body = r#"{"error":{"code":"forbidden","message":"no"}}"#;
        let reply = format!("HTTP/1.1 403 No\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        assert!(endpoint.verdict(&reply.as_bytes()[..reply.len() - 1]).is_none());
        let error = endpoint.verdict(reply.as_bytes()).unwrap().unwrap_err();
        assert_eq!(error.code(), Some(ErrorCode::Forbidden));

        for reply in ["-ERR unknown command\r\n", "HTTP/1.1 200 OK\r\n\r\n"] {
            assert!(matches!(endpoint.verdict(reply.as_bytes()), Some(Err(Error::Protocol(_)))));
        }
    }
}
