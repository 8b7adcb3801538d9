//! The records of puts, whose replies have no result and no version.
//!
//! All that such a record has to tell is that its put was applied. So the puts of a pipeline share
//! one, whose result has a bit for each; see [`wire::SHARED_SLOT_MARK`].

use tinedb_packed::Packed;
use tinedb_proto::{Action, Stats, Value, wire};
use tinedb_stm::{self as stm, Txn};

use super::{Idempotency, KeyedRequest, Outcome};

/// Serves one run of a transaction, which must end with [`PutRecords::store`].
pub(crate) struct PutRecords<'a> {
    idempotency: &'a Idempotency,
    open: Option<SharedRecord<'a>>,
}

struct SharedRecord<'a> {
    /// What the keys of its puts have in common.
    stem: &'a str,
    request: KeyedRequest,
    /// The places of the puts that were applied before this run, and of those applied by now.
    stored_places: u64,
    places: u64,
}

impl<'a> PutRecords<'a> {
    pub(crate) fn new(idempotency: &'a Idempotency) -> Self {
        Self { idempotency, open: None }
    }

    /// Records `put`. False if an earlier copy of it has committed.
    #[inline]
    pub(crate) fn add(
        &mut self,
        txn: &mut Txn<Packed>,
        key: &'a str,
        put: &Action,
    ) -> stm::Result<bool> {
        let Some((stem, place)) = wire::split_shared_key(key) else {
            return self.add_alone(txn, key, put);
        };
        let record = match &mut self.open {
            Some(record) if record.stem == stem => record,
            _ => self.open_shared(txn, stem, put)?,
        };
        let is_first = record.places & 1 << place == 0;
        record.places |= 1 << place;
        Ok(is_first)
    }

    /// Writes the shared record that is still open.
    pub(crate) fn store(&mut self, txn: &mut Txn<Packed>) -> stm::Result<()> {
        match self.open.take().filter(|record| record.places != record.stored_places) {
            Some(record) => write(txn, &record.request, record.places.cast_signed().into()),
            None => Ok(()),
        }
    }

    fn add_alone(&mut self, txn: &mut Txn<Packed>, key: &str, put: &Action) -> stm::Result<bool> {
        let (request, earlier) = self.look_up(txn, key, put)?;
        if earlier.is_none() {
            write(txn, &request, Value::Null)?;
        }
        Ok(earlier.is_none())
    }

    fn open_shared(
        &mut self,
        txn: &mut Txn<Packed>,
        stem: &'a str,
        put: &Action,
    ) -> stm::Result<&mut SharedRecord<'a>> {
        let (request, earlier) = self.look_up(txn, &wire::slot_key_of_stem(stem), put)?;
        let places = earlier.and_then(|earlier| earlier.result.as_i64()).unwrap_or(0);
        let places = places.cast_unsigned();
        Ok(self.open.insert(SharedRecord { stem, request, stored_places: places, places }))
    }

    fn look_up(
        &mut self,
        txn: &mut Txn<Packed>,
        key: &str,
        put: &Action,
    ) -> stm::Result<(KeyedRequest, Option<Outcome>)> {
        // The open record may be in the same slot.
        self.store(txn)?;
        let request = self.idempotency.keyed_at(txn.now(), key, put).map_err(stm::Error::abort)?;
        let earlier = request.look_up(txn)?;
        Ok((request, earlier))
    }
}

fn write(txn: &mut Txn<Packed>, request: &KeyedRequest, result: Value) -> stm::Result<()> {
    txn.put(&request.key, request.record(&result, 0, Stats::new(1, 0, 0)))
}
