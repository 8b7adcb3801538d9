//! The URLs of one server or of a cluster's nodes, and the choice of one to talk to.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tinedb_proto::{Action, Reply};
use tokio::time::{Instant, timeout, timeout_at};

use crate::call::Call;
use crate::connection::Connection;
use crate::endpoint::Endpoint;
use crate::idempotency::Keys;
use crate::{Config, Error, ErrorCode, Result};

/// Once one node has answered, the leader has this long to answer too.
const LEADERS_GRACE: Duration = Duration::from_millis(250);

pub(crate) struct Nodes {
    endpoints: Vec<Endpoint>,
    current: AtomicUsize,
}

/// From the worst to the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    KnowsNoLeader,
    Follows,
    Leads,
}

impl Nodes {
    /// `urls` is one URL, or several with their schemes and with commas between them.
    pub fn new(urls: &str, config: &Config) -> Result<Self> {
        let is_list = urls.split(',').all(|url| url.contains("://"));
        let endpoints = match is_list && urls.contains(',') {
            true => urls.split(',').map(|url| Endpoint::new(url.trim(), config)).collect(),
            false => Endpoint::new(urls, config).map(|only| vec![only]),
        };
        Ok(Self { endpoints: endpoints?, current: AtomicUsize::new(0) })
    }

    pub fn are_several(&self) -> bool {
        self.endpoints.len() > 1
    }

    pub fn current(&self) -> &Endpoint {
        &self.endpoints[self.current.load(Relaxed) % self.endpoints.len()]
    }

    /// Makes the next node the current one.
    pub fn move_on(&self) {
        self.current.fetch_add(1, Relaxed);
    }

    /// Connects to the leader, or else to the best node that answers, since any forwards to the leader.
    pub async fn connect(&self, keys: &Keys, config: &Config) -> Result<Connection> {
        if !self.are_several() {
            let (stream, received) = self.current().open().await?;
            return Ok(Connection::start(stream, received));
        }
        let attempts = self.endpoints.iter().enumerate().map(|(index, endpoint)| async move {
            let timed_out = |_| Err(endpoint.unreachable(io::ErrorKind::TimedOut.into()));
            let asking = timeout(config.connect_timeout, ask(endpoint, keys, config));
            (index, asking.await.unwrap_or_else(timed_out))
        });
        let mut attempts: FuturesUnordered<_> = attempts.collect();
        let mut failure = None;
        let (mut index, mut best) = loop {
            match attempts.next().await {
                Some((index, Ok(found))) => break (index, found),
                // A refusal says more than a node that is down.
                Some((_, Err(error @ Error::Connect { .. }))) => _ = failure.get_or_insert(error),
                Some((_, Err(error))) => failure = Some(error),
                None => return Err(failure.expect("there are several nodes")),
            }
        };
        let grace_ends = Instant::now() + LEADERS_GRACE;
        while best.0 != Standing::Leads
            && let Ok(Some((other, found))) = timeout_at(grace_ends, attempts.next()).await
        {
            if let Some(found) = found.ok().filter(|found| found.0 > best.0) {
                (index, best) = (other, found);
            }
        }
        self.current.store(index, Relaxed);
        Ok(best.1)
    }
}

async fn ask(endpoint: &Endpoint, keys: &Keys, config: &Config) -> Result<(Standing, Connection)> {
    let (stream, received) = endpoint.open().await?;
    let connection = Connection::start(stream, received);
    let mut calls = [Call::new(Action::GetCluster, keys, config)];
    if let Some(ticket) = connection.send(&mut calls) {
        ticket.wait().await;
        ticket.hand_over(&mut calls);
    }
    let [call] = calls;
    if call.is_open() {
        return Err(endpoint.unreachable(io::ErrorKind::ConnectionReset.into()));
    }
    let standing = match call.into_result() {
        Ok(Reply::Cluster(state)) if state.leader.as_ref() == Some(&state.node) => Standing::Leads,
        Ok(Reply::Cluster(state)) if state.leader.is_some() => Standing::Follows,
        Ok(_) => Standing::KnowsNoLeader,
        // Failing over between servers that share no data would lose writes in silence.
        Err(error) if error.code() == Some(ErrorCode::NotFound) => {
            let cause =
                "one of several URLs leads to a single server, which is no node of a cluster";
            return Err(Error::Protocol(cause.into()));
        }
        Err(error) => return Err(error),
    };
    Ok((standing, connection))
}
