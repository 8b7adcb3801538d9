//! A top level that shows its writes instead of committing them.

use std::sync::atomic::Ordering::Relaxed;

use super::{Attempts, Txn};
use crate::error::Result;
use crate::memory::{Value, WriteSet};
use crate::options::Stats;

/// What a transaction would have done, from [`Store::dry_run`](crate::Store::dry_run).
pub struct DryRun<V, T> {
    /// What its body returned.
    pub value: T,
    /// The version that it read.
    pub version: u64,
    /// How much work it took.
    pub stats: Stats,
    writes: WriteSet<V>,
}

impl<V, T> DryRun<V, T> {
    /// The last write of each key, by the body or by a future, in key order. `None` is a deletion.
    pub fn writes(&self) -> impl Iterator<Item = (&[u8], Option<&V>)> {
        self.writes.iter().map(|write| (&*write.key.key, write.value.as_ref()))
    }
}

impl<V: Value> Attempts<'_, V> {
    /// Runs `body` as far as the commit. With its writes withheld it is a reader, and has no rivals.
    pub fn dry_run<T>(
        mut self,
        body: &mut dyn FnMut(&mut Txn<V>) -> Result<T>,
    ) -> Result<DryRun<V, T>> {
        self.crew.is_repairable.store(false, Relaxed);
        self.withheld = Some(Box::default());
        let done = self.try_until_committed(&mut None, body)?;
        let writes = *self.withheld.unwrap_or_default();
        Ok(DryRun { value: done.value, version: done.version, stats: done.stats, writes })
    }
}
