//! Gets requests answered: reconnects, times out, and sends again only what is safe to.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tinedb_proto::{Action, Reply};
use tokio::time::{Sleep, sleep, timeout};

use crate::backoff::Backoff;
use crate::call::Call;
use crate::connection::{Connection, Ticket};
use crate::idempotency::{Keys, SharedSlot};
use crate::nodes::Nodes;
use crate::{Config, Error, ErrorCode, Result, Text};

/// A client that has other nodes to turn to gives a silent one no longer than this.
const LONGEST_SILENCE: Duration = Duration::from_secs(3);

/// What all the clones of a client share.
pub(crate) struct Dispatcher {
    pub nodes: Nodes,
    keys: Keys,
    current: Mutex<Option<Arc<Connection>>>,
    /// Held while connecting, so that callers who lost one connection open one new one.
    connecting: tokio::sync::Mutex<()>,
}

impl Dispatcher {
    /// Connects once, so that a wrong address is reported at once.
    pub async fn connect(url: &str, config: &Config) -> Result<Self> {
        let dispatcher = Self {
            nodes: Nodes::new(url, config)?,
            keys: Keys::new(),
            current: Mutex::default(),
            connecting: tokio::sync::Mutex::default(),
        };
        dispatcher.reconnect(config).await?;
        Ok(dispatcher)
    }

    pub async fn send(&self, action: Action, config: &Config) -> Result<Reply> {
        let mut calls = [Call::new(action, &self.keys, config)];
        self.settle(&mut calls, config).await;
        let [call] = calls;
        call.into_result()
    }

    /// Sends `actions` together, under one time-out, and gives their results in the same order.
    pub async fn send_all(
        &self,
        actions: Vec<Action>,
        config: &Config,
    ) -> impl Iterator<Item = Result<Reply>> + use<> {
        let is_put = |action: &Action| config.resend_writes && matches!(action, Action::Put { .. });
        let puts = Some(actions.iter().filter(|it| is_put(it)).count()).filter(|&puts| puts > 1);
        let slot_count = puts.unwrap_or(0).div_ceil(SharedSlot::PUTS);
        let slots: Vec<_> = (0..slot_count).map(|_| self.keys.next_shared()).collect();
        let mut shared_keys =
            slots.iter().flat_map(|slot| (0..SharedSlot::PUTS).map(|place| slot.key(place)));
        let call = |action| match is_put(&action).then(|| shared_keys.next()).flatten() {
            Some(key) => Call::with_key(action, Some(key), config),
            None => Call::new(action, &self.keys, config),
        };
        let mut calls: Vec<_> = actions.into_iter().map(call).collect();
        self.settle(&mut calls, config).await;

        let mut puts = calls.iter().filter(|call| is_put(&call.request.action));
        for slot in slots {
            // Counted, since `all` would stop early and leave the rest of these puts to the next slot.
            if puts.by_ref().take(SharedSlot::PUTS).filter(|put| !put.is_spent()).count() == 0 {
                self.spend(slot.last_key(), true);
            }
        }
        calls.into_iter().map(Call::into_result)
    }

    /// Ends every call, with an answer or without.
    async fn settle(&self, calls: &mut [Call], config: &Config) {
        let limit = pin!(sleep(config.timeout));
        if let Err(cause) = self.exchange(calls, config, limit).await {
            let open = calls.iter_mut().filter(|call| call.is_open());
            open.for_each(|call| call.give_up(cause.clone()));
        }
    }

    /// An error is that of the calls that are still open.
    async fn exchange(
        &self,
        calls: &mut [Call],
        config: &Config,
        mut limit: Pin<&mut Sleep>,
    ) -> Result<()> {
        let (mut backoff, mut first_setback) = (Backoff::default(), None);
        while calls.iter().any(Call::is_open) {
            let current = self.current.lock().clone();
            let connection = match current {
                Some(connection) => connection,
                // Boxed, or every call's future would have room for this rare path.
                None => {
                    within(&mut limit, config, Box::pin(self.keep_reconnecting(config))).await??
                }
            };
            let reads = connection.reads();
            if let Some(ticket) = connection.send(calls) {
                let answered = self.await_answers(&ticket, &connection, config);
                let in_time = within(&mut limit, config, answered).await.flatten();
                ticket.hand_over(calls);
                let spent = calls.iter_mut().filter_map(Call::take_spent_key);
                spent.for_each(|(key, is_small)| self.spend(key, is_small));
                // A peer that vanished sends no reset, so silence for a whole time-out is the only sign.
                if in_time.is_err() && connection.reads() == reads {
                    self.retire(&connection);
                }
                in_time?;
                if !calls.iter().any(Call::is_open) {
                    break;
                }
            }
            let mut is_broken = false;
            for call in calls.iter_mut().filter(|call| call.is_open()) {
                let Some(setback) = call.take_setback() else {
                    is_broken = true;
                    if !call.may_be_sent() {
                        call.give_up(Error::Disconnected);
                    }
                    continue;
                };
                // The node has waited for a leader already, so only another node can do better.
                let is_final = !self.nodes.are_several() && call.copies_sent == 0;
                let lasted = first_setback.get_or_insert_with(Instant::now).elapsed();
                if is_final || !call.may_be_sent() || lasted >= config.reconnect_time {
                    call.give_up(Error::Server(setback));
                }
            }
            if is_broken || self.nodes.are_several() {
                self.retire(&connection);
            }
            if calls.iter().any(Call::is_open) {
                within(&mut limit, config, Box::pin(backoff.pause())).await?;
            }
        }
        Ok(())
    }

    async fn await_answers(
        &self,
        ticket: &Ticket<'_>,
        connection: &Arc<Connection>,
        config: &Config,
    ) -> Result<()> {
        let (limit, may_move) = (config.silence_timeout, self.nodes.are_several());
        let longest = may_move.then_some(LONGEST_SILENCE);
        let Some(limit) = limit.into_iter().chain(longest).min() else {
            ticket.wait().await;
            return Ok(());
        };
        tokio::select! {
            biased;
            () = ticket.wait() => Ok(()),
            () = Box::pin(connection.fallen_silent(limit)) => {
                self.retire(connection);
                if may_move { Ok(()) } else { Err(Error::Timeout(limit)) }
            }
        }
    }

    async fn keep_reconnecting(&self, config: &Config) -> Result<Arc<Connection>> {
        let (started, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            let error = match self.reconnect(config).await {
                Ok(connection) => return Ok(connection),
                Err(error) => error,
            };
            let may_pass = matches!(error, Error::Connect { .. })
                || error.code() == Some(ErrorCode::Overloaded);
            if !may_pass || started.elapsed() >= config.reconnect_time {
                return Err(error);
            }
            backoff.pause().await;
        }
    }

    async fn reconnect(&self, config: &Config) -> Result<Arc<Connection>> {
        let attempt = async {
            let _connecting = self.connecting.lock().await;
            if let Some(connection) = self.current.lock().clone() {
                return Ok(connection);
            }
            let connection = Arc::new(self.nodes.connect(&self.keys, config).await?);
            *self.current.lock() = Some(Arc::clone(&connection));
            Ok(connection)
        };
        let timed_out = |_| Err(self.nodes.current().unreachable(io::ErrorKind::TimedOut.into()));
        timeout(config.connect_timeout, attempt).await.unwrap_or_else(timed_out)
    }

    /// Frees the record of an answered write. Nobody waits for this: if it is lost, the record expires.
    fn spend(&self, key: Text, is_small: bool) {
        if let Some(idempotency_keys) = self.keys.spend(key, is_small) {
            let forget = Action::Forget { idempotency_keys }.into();
            self.current.lock().iter().for_each(|connection| connection.tell(&forget));
        }
    }

    /// Sends no more calls to `connection`. It closes when the last one in flight on it ends.
    fn retire(&self, connection: &Arc<Connection>) {
        self.current.lock().take_if(|current| Arc::ptr_eq(current, connection));
    }
}

/// Awaits `step`, unless the calls' time runs out first.
async fn within<T>(
    limit: &mut Pin<&mut Sleep>,
    config: &Config,
    step: impl Future<Output = T>,
) -> Result<T> {
    tokio::select! {
        biased;
        outcome = step => Ok(outcome),
        () = limit => Err(Error::Timeout(config.timeout)),
    }
}
