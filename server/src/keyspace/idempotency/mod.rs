//! Makes a write that is sent twice apply once.
//!
//! A request with an idempotency key first reads the record under that key, and writes it in the
//! same commit as its own writes. So of two racing copies one commits, and the other conflicts,
//! runs again and finds the first one's outcome.

mod puts;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tinedb_packed::{Builder, Node, Packed, TooLarge, View};
use tinedb_proto::{Action, Error, ErrorCode, Stats, Text, Value, quote, wire};
use tinedb_stm::{self as stm, Durability, Key, Options, Store, Txn};

use crate::Clock;
use crate::keyspace::system::{Space, expiry, live_fields, name_of};
pub(crate) use puts::PutRecords;

/// What a committed transaction answers with, and all that is needed to answer the same again.
#[derive(Clone)]
pub(crate) struct Outcome {
    pub(crate) result: Value,
    pub(crate) version: u64,
    pub(crate) stats: Stats,
}

impl Outcome {
    pub(crate) fn new(result: Value, version: u64, stats: stm::Stats) -> Self {
        Self { result, version, stats: to_proto_stats(stats) }
    }
}

pub(crate) fn to_proto_stats(stats: stm::Stats) -> Stats {
    Stats::new(stats.attempts, stats.futures, stats.reruns)
}

pub(crate) struct Idempotency {
    store: Store<Packed>,
    lifetime: Duration,
    clock: Clock,
}

/// A request that carries an idempotency key.
pub(crate) struct KeyedRequest {
    key: Key,
    /// The first 128 bits of the request's BLAKE3 hash. In a slot, its serial number and null.
    digest: [Value; 2],
    now_ms: u64,
    expiry: Value,
    /// The latest run's commit took the record along.
    is_recorded: AtomicBool,
}

impl Idempotency {
    pub(crate) fn new(store: Store<Packed>, lifetime: Duration, clock: Clock) -> Self {
        Self { store, lifetime, clock }
    }

    /// The digest is of the decoded request, so it does not depend on spacing or on the transport.
    /// It is stored, so after a change of the wire encoding older records would be mismatches.
    pub(crate) fn keyed(&self, key: &str, action: &Action) -> Result<Arc<KeyedRequest>, Error> {
        self.keyed_at(self.clock.now_ms(), key, action).map(Arc::new)
    }

    fn keyed_at(&self, now_ms: u64, key: &str, action: &Action) -> Result<KeyedRequest, Error> {
        let (name, digest) = match wire::split_slot_key(key) {
            Some((slot, serial)) => (slot, [serial.into(), Value::Null]),
            None => {
                let mut encoded = Vec::with_capacity(256);
                wire::encode_request(&mut encoded, 0, &action.clone().into())?;
                let hash = blake3::hash(&encoded);
                let (words, _) = hash.as_bytes().as_chunks();
                (key, [0, 1].map(|word| i64::from_le_bytes(words[word]).into()))
            }
        };
        Ok(KeyedRequest {
            key: Space::Idempotency.key(name),
            digest,
            now_ms,
            expiry: expiry(now_ms, self.lifetime),
            is_recorded: AtomicBool::new(false),
        })
    }

    /// Whether a commit, durable or not, has stored a record under `key`.
    pub(crate) fn has_record(&self, key: &str) -> bool {
        self.store.get_ordered(Space::Idempotency.key(key)).is_some()
    }

    /// The outcome that is recorded for `request` at this moment.
    pub(crate) fn recorded(&self, request: &KeyedRequest) -> Result<Option<Outcome>, Error> {
        self.store.get(&request.key).map_or(Ok(None), |record| request.read_record(&record))
    }

    /// To be called once a transaction that used [`KeyedRequest::record_at_commit`] has committed. Gives
    /// the outcome to answer with.
    ///
    /// A transaction that wrote nothing leaves its record out, so as to stay free of conflicts.
    /// That record is added here; if a racing copy was quicker, its outcome is the one that counts.
    pub(crate) fn settle(
        &self,
        request: &KeyedRequest,
        outcome: Outcome,
        options: &Options,
    ) -> stm::Result<Outcome> {
        if request.is_recorded.load(Ordering::Relaxed) {
            return Ok(outcome);
        }
        // In a cluster, what was read before the last election may have been out of date even then.
        let is_lost = || {
            self.store.durability(outcome.version) == Durability::Lost
                || outcome.version < self.store.epoch_start()
        };
        let earlier = self.store.transact_with(&options.clone().read_only(false), |txn| {
            if is_lost() {
                return Err(stm::Error::Unwritable);
            }
            let earlier = request.look_up(txn)?;
            if earlier.is_none() {
                txn.put(
                    &request.key,
                    request.record(&outcome.result, outcome.version, outcome.stats),
                )?;
            }
            Ok(earlier)
        });
        match earlier {
            Ok(earlier) => Ok(earlier.value.unwrap_or(outcome)),
            Err(_) if is_lost() => Err(stm::Error::Unwritable),
            // Reads go on while nothing can be stored, and sending one again does no harm.
            Err(stm::Error::OutOfMemory | stm::Error::Unwritable) => Ok(outcome),
            Err(error) => Err(error),
        }
    }

    /// Drops the records of requests that their client will never send again.
    pub(crate) fn forget(&self, keys: &[Text], options: &Options) -> stm::Result<()> {
        let forget = |txn: &mut Txn<Packed>| {
            for key in keys {
                let name = wire::split_slot_key(key).map_or(key.as_str(), |(slot, _)| slot);
                let key = Space::Idempotency.key(name);
                if txn.get(&key)?.is_some() {
                    txn.delete(&key)?;
                }
            }
            Ok(())
        };
        self.store.resume_or_transact(options, forget).map(drop)
    }
}

impl KeyedRequest {
    /// The outcome of an earlier copy of the request. Each run must begin with this.
    pub(crate) fn look_up(&self, txn: &mut Txn<Packed>) -> stm::Result<Option<Outcome>> {
        let record = txn.get(&self.key)?;
        self.is_recorded.store(false, Ordering::Relaxed);
        record.map_or(Ok(None), |record| self.read_record(&record).map_err(stm::Error::abort))
    }

    pub(crate) fn record_at_commit(
        self: &Arc<Self>,
        txn: &mut Txn<Packed>,
        result: Value,
    ) -> stm::Result<()> {
        let request = Arc::clone(self);
        txn.put_at_commit(&self.key, move |version, stats| {
            request.is_recorded.store(true, Ordering::Relaxed);
            request.record(&result, version, to_proto_stats(stats))
        })
    }

    fn record(&self, result: &Value, version: u64, stats: Stats) -> Packed {
        let values = [&self.expiry, &self.digest[0], &self.digest[1], result];
        let counts = [version, stats.attempts, stats.futures, stats.reruns];
        let packed = Builder::build(|builder| {
            builder.begin_array(values.len() + counts.len())?;
            values.iter().try_for_each(|value| builder.value(value))?;
            counts.iter().try_for_each(|&count| builder.value(&count.into()))?;
            builder.end()
        });
        packed.unwrap_or_else(|TooLarge| {
            values.into_iter().cloned().chain(counts.map(Value::from)).collect::<Value>().into()
        })
    }

    /// Whether `record` is that of an earlier request in the same slot.
    fn supersedes(&self, record: &Packed) -> bool {
        let [Value::Int(serial), Value::Null] = self.digest else { return false };
        let earlier = match record.view() {
            View::Node(Node::Array(mut fields)) => fields.nth(1).map(Node::to_value),
            View::Large(Value::Array(fields)) => fields.get(1).cloned(),
            _ => None,
        };
        earlier.and_then(|earlier| earlier.as_i64()).is_some_and(|earlier| earlier < serial)
    }

    fn read_record(&self, record: &Packed) -> Result<Option<Outcome>, Error> {
        if self.supersedes(record) {
            return Ok(None);
        }
        let record = &record.to_value();
        let Some([digest @ .., result, version, attempts, futures, reruns]) =
            live_fields(record, self.now_ms)
        else {
            return Ok(None);
        };
        if digest != self.digest {
            let message = format!(
                "the idempotency key {} was first sent with a different request; give each \
                 request a key of its own",
                quote(name_of(&self.key))
            );
            return Err(Error::new(ErrorCode::IdempotencyMismatch, message));
        }
        let [version, attempts, futures, reruns] =
            [version, attempts, futures, reruns].map(|count| count.as_u64().unwrap_or_default());
        let stats = Stats::new(attempts, futures, reruns);
        Ok(Some(Outcome { result: result.clone(), version, stats }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_is_not_answered_with_a_write_that_the_log_lost() {
        let (store, options) = (Store::<Packed>::with_workers(1), Options::new());
        let mut journal = store.attach_journal(0);
        store.transact(|txn| txn.put("a", 1.into())).unwrap();
        let read = store.transact_with(&options, |txn| txn.get("a")).unwrap();
        journal.reject();

        let idempotency = Idempotency::new(store, Duration::from_secs(60), Clock::default());
        let request = idempotency.keyed("key", &Action::ListModules).unwrap();
        let outcome = Outcome::new(read.value.unwrap().to_value(), read.version, read.stats);
        let settled = idempotency.settle(&request, outcome, &options);
        assert!(matches!(settled, Err(stm::Error::Unwritable)));
    }
}
