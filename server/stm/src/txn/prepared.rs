//! Work done ahead of the transaction in which it will take effect.

use std::sync::Arc;

use super::run::Setting;
use super::{Cursor, Txn};
use crate::error::Result;
use crate::futures::{Crew, View};
use crate::key::{HashedKey, Key};
use crate::memory::{Snapshot, Value, WriteSet};
use crate::range::Span;

const FETCH_BATCH: usize = 1024;

/// A finished run that committed nothing, from [`Store::prepare`](crate::Store::prepare).
///
/// It keeps the values that it read, not a snapshot, so it holds back no collection however long it
/// waits for [`Txn::adopt`].
pub struct Prepared<V, T> {
    keys: Vec<(Key, Option<V>)>,
    spans: Vec<(Span, Vec<(Key, V)>)>,
    writes: WriteSet<V>,
    value: T,
}

impl<V: Value, T> Prepared<V, T> {
    pub(crate) fn new(
        crew: &Arc<Crew<V>>,
        body: &mut dyn FnMut(&mut Txn<V>) -> Result<T>,
    ) -> Result<Self> {
        let view = View::of(Snapshot::new(&crew.engine.memory));
        let finished = Setting::top_level(crew, None).run(view, &mut None, body)?;
        let (value, snapshot) = (finished.result?, finished.view.snapshot());

        let mut keys = Vec::new();
        let mut keep = |key: &HashedKey| keys.push((key.key.clone(), snapshot.get(key.probe())));
        finished.observed.buffered.iter().for_each(&mut keep);
        finished.observed.stored.each_key(keep);
        let mut spans = Vec::new();
        finished.observed.stored.each_span(|span| {
            let (mut entries, mut rest) = (Vec::new(), Some(span.clone()));
            while let Some(unfetched) = rest {
                rest = snapshot.fetch(&unfetched, false, FETCH_BATCH, &mut entries);
            }
            spans.push((span.clone(), entries));
        });
        Ok(Self { keys, spans, writes: finished.effects.writes, value })
    }
}

impl<V: Value> Txn<V> {
    /// Makes `prepared` take effect as if it ran here, and returns its result. If something that it
    /// read has changed, or a deadline that it wrote has passed, this writes nothing and returns `None`.
    pub fn adopt<T: Clone>(&mut self, prepared: &Prepared<V, T>) -> Result<Option<T>> {
        let is_overdue = |value: &Option<V>| self.deadline_of(value.as_ref()) <= self.now();
        if prepared.writes.iter().any(|write| is_overdue(&write.value)) {
            return Ok(None);
        }
        for (key, value) in &prepared.keys {
            if self.get(key)? != *value {
                return Ok(None);
            }
            self.check_deadline(key, self.deadline_of(value.as_ref()))?;
        }
        for (span, entries) in &prepared.spans {
            let mut cursor = Cursor::new(span.clone(), false);
            for expected in entries.iter().map(Some).chain([None]) {
                if cursor.next(self)?.as_ref() != expected {
                    return Ok(None);
                }
            }
            for (key, value) in entries {
                self.check_deadline(key, self.deadline_of(Some(value)))?;
            }
        }
        for write in prepared.writes.iter() {
            self.check_stored_deadline(&write.key.key)?;
            self.write(&write.key.key, write.value.clone())?;
        }
        Ok(Some(prepared.value.clone()))
    }
}
