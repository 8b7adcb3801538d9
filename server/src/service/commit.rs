//! The `commit` of a `begin`…`commit` transaction.

use std::sync::Arc;

use tinedb_packed::Packed;
use tinedb_proto::{Action, Reply, Result, Text, Value};
use tinedb_stm::{self as stm, Durability, OpenTxn, Options};

use super::life::{Life, Runnable};
use super::open::{EndOnFailure, overdue_as_conflict};
use super::open_table::{Entry, Turn};
use super::overdue::in_time;
use super::{Answer, Service};
use crate::keyspace::idempotency::{KeyedRequest, Outcome};
use crate::scheduler::{Thread, drop_elsewhere};

/// It lives until the reply, and until then keeps the transaction in the table and keeps its turn.
struct Commit {
    service: Arc<Service>,
    entry: Arc<Entry>,
    turn: Turn,
    keyed: Option<Arc<KeyedRequest>>,
    /// The transaction, while its commit is parked.
    parked: Option<OpenTxn<Packed>>,
    /// Set once the transaction has committed or failed, which it does only once.
    outcome: Option<stm::Result<Outcome>>,
    /// Whether the log has failed since then.
    has_started_over: bool,
}

impl Service {
    pub(super) fn commit(self: &Arc<Self>, id: Text, idempotency_key: Option<Text>) -> Answer {
        let found = self.open.find(&id);
        let action = Action::Commit { id };
        let keyed = idempotency_key.map(|key| self.idempotency.keyed(&key, &action));
        match keyed.transpose() {
            Ok(None) => {
                let canceller = found.as_ref().ok().map(|entry| entry.canceller.clone());
                Answer::cancellable(canceller, Arc::clone(self).commit_once(found, None))
            }
            Ok(keyed) => Answer::regardless(Arc::clone(self).commit_once(found, keyed)),
            Err(error) => Answer::Now(Err(error)),
        }
    }

    async fn commit_once(
        self: Arc<Self>,
        found: Result<Arc<Entry>>,
        keyed: Option<Arc<KeyedRequest>>,
    ) -> Result<Reply> {
        // An entry leaves the table only once the log has its commit, and the turn is held until
        // then. So whether the entry was found or not, a copy that was sent earlier has finished by
        // the time that its record is looked for.
        let _guard = EndOnFailure { service: Arc::clone(&self), entry: found.clone().ok() };
        let found = match found {
            Ok(entry) => Ok((Arc::clone(&entry.session).lock_owned().await, entry)),
            Err(error) => Err(error),
        };
        if let Some(keyed) = &keyed
            && let Some(earlier) = self.idempotency.recorded(keyed)?
        {
            return Ok(committed(earlier));
        }
        let (turn, entry) = found?;
        self.check_alive(&entry, &turn)?;
        // If a key that it read has expired since, that delete comes first, and the commit conflicts.
        let earliest = turn.as_ref().map_or(u64::MAX, |session| session.txn.earliest_deadline());
        if earliest <= self.clock.now_ms() {
            Box::pin(in_time(entry.deadline, self.expiry.catch_up())).await?;
            self.check_alive(&entry, &turn)?;
        }
        if !entry.claim_end() {
            return Err(self.open.ended());
        }

        // From here on `abandon` leaves the transaction to this request.
        let (terms, canceller) = (entry.terms(), entry.canceller.clone());
        let commit = Commit {
            service: Arc::clone(&self),
            entry,
            turn,
            keyed,
            parked: None,
            outcome: None,
            has_started_over: false,
        };
        Life::new(commit, terms).run(self, canceller).await
    }
}

impl Commit {
    fn try_commit(&mut self) -> stm::Result<Outcome> {
        let mut txn = match self.parked.take() {
            Some(txn) => txn,
            None => self.close_session()?,
        };
        let done = txn.try_commit();
        if matches!(done, Err(stm::Error::WouldWait)) {
            self.parked = Some(txn);
        }
        let done = done.map_err(overdue_as_conflict);
        done.map(|done| Outcome::new(Value::Null, done.version, done.stats))
    }

    fn close_session(&mut self) -> stm::Result<OpenTxn<Packed>> {
        let mut txn = self.turn.take().expect("it was alive when its turn began").txn;
        if let Some(keyed) = &self.keyed {
            // If another request takes the key meanwhile, this read makes the commit conflict.
            keyed.look_up(&mut txn)?;
            keyed.record_at_commit(&mut txn, Value::Null)?;
        }
        Ok(txn)
    }
}

impl Runnable for Commit {
    fn attempt(&mut self, service: &Service, options: &Options, _: Thread) -> stm::Result<Reply> {
        let outcome = match &self.outcome {
            Some(outcome) => outcome.clone()?,
            None => match self.try_commit() {
                Err(stm::Error::WouldWait) => return Err(stm::Error::WouldWait),
                outcome => self.outcome.insert(outcome).clone()?,
            },
        };
        let outcome = match &self.keyed {
            _ if service.store.durability(outcome.version) == Durability::Lost => {
                return Err(stm::Error::Unwritable);
            }
            // If the log lost no more than a reader's record, sending it again does no harm.
            Some(keyed) if !self.has_started_over => {
                service.idempotency.settle(keyed, outcome, options)?
            }
            _ => outcome,
        };
        Ok(committed(outcome))
    }

    fn start_over(&mut self) {
        self.has_started_over = true;
    }

    fn describe(&self) -> Option<String> {
        (self.entry.canceller.control().futures() > 0).then(|| "commit".into())
    }
}

impl Drop for Commit {
    fn drop(&mut self) {
        self.service.open.remove(&self.entry);
        if let Some(txn) = self.parked.take() {
            drop_elsewhere(txn);
        }
    }
}

fn committed(Outcome { version, stats, .. }: Outcome) -> Reply {
    Reply::Committed(tinedb_proto::Commit { version, stats })
}
