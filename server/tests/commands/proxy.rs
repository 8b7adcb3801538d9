//! A bad network between a client and a server. It understands frames, so that a test can say
//! which one is lost.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use tinedb_proto::wire::{HEADER_BYTES, Header};
use tokio::io::{self, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

#[derive(Clone, Copy, PartialEq)]
pub enum Frame {
    Request,
    Reply,
}

pub enum Fate {
    Pass,
    /// Never arrives, and the connection stays open.
    Swallow,
    /// Only so many bytes arrive, and then the connection breaks.
    CutAfter(usize),
}

type Rule = Box<dyn FnMut(Frame) -> Fate + Send>;

struct State {
    server: Mutex<SocketAddr>,
    rule: Mutex<Rule>,
    connections: AtomicUsize,
}

/// Dropping it breaks its connections and closes its port.
pub struct Proxy {
    pub url: String,
    state: Arc<State>,
    _listening: JoinSet<()>,
}

impl Proxy {
    pub async fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let rule: Mutex<Rule> = Mutex::new(Box::new(|_| Fate::Pass));
        let state = Arc::new(State { server: server.into(), rule, connections: 0.into() });
        let mut listening = JoinSet::new();
        listening.spawn(Arc::clone(&state).listen(listener));
        Self { url, state, _listening: listening }
    }

    pub fn follow(&self, rule: impl FnMut(Frame) -> Fate + Send + 'static) {
        *self.state.rule.lock() = Box::new(rule);
    }

    /// Breaks the connection in place of the next frame of this kind.
    pub fn cut(&self, kind: Frame) {
        let mut next = Some(Fate::CutAfter(0));
        self.follow(move |frame| next.take_if(|_| frame == kind).unwrap_or(Fate::Pass));
    }

    pub fn redirect(&self, server: SocketAddr) {
        *self.state.server.lock() = server;
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(Ordering::SeqCst)
    }
}

impl State {
    async fn listen(self: Arc<Self>, listener: TcpListener) {
        let mut connections = JoinSet::new();
        while let Ok((client, _)) = listener.accept().await {
            self.connections.fetch_add(1, Ordering::SeqCst);
            connections.spawn(Arc::clone(&self).relay(client));
        }
    }

    async fn relay(self: Arc<Self>, mut client: TcpStream) -> io::Result<()> {
        let address = *self.server.lock();
        let mut server = TcpStream::connect(address).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
        tokio::select! {
            ended = self.pump(Frame::Request, from_client, to_server) => ended,
            ended = self.pump(Frame::Reply, from_server, to_client) => ended,
        }
    }

    async fn pump(&self, kind: Frame, from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<()> {
        let mut from = BufReader::new(from);
        let mut upgrade = Vec::new();
        while !upgrade.ends_with(b"\r\n\r\n") && from.read_until(b'\n', &mut upgrade).await? > 0 {}
        // A plain HTTP request counts as one frame.
        let is_plain = upgrade.split(|byte| *byte == b'\r').next().unwrap().ends_with(b"HTTP/1.0");
        if is_plain && matches!((self.rule.lock())(kind), Fate::Swallow) {
            upgrade.clear();
        }
        to.write_all(&upgrade).await?;
        loop {
            let mut frame = vec![0; HEADER_BYTES];
            from.read_exact(&mut frame).await?;
            frame.resize(HEADER_BYTES + Header::parse(&frame).unwrap().body_bytes, 0);
            from.read_exact(&mut frame[HEADER_BYTES..]).await?;
            let fate = (self.rule.lock())(kind);
            match fate {
                Fate::Pass => to.write_all(&frame).await?,
                Fate::Swallow => {}
                Fate::CutAfter(bytes) => {
                    return to.write_all(&frame[..bytes.min(frame.len())]).await;
                }
            }
        }
    }
}
