//! The transaction that a run is in, whichever type its store keeps values in.

use std::any::Any;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use tinedb_stm::{Error, Future, Range, Result, Txn};

use crate::keys::{Keys, Stored};
use crate::parcel::Parcel;

/// What a future runs. It is all that the future depends on besides its reads, and so the key of
/// its memo.
pub(crate) trait Work: Any + Send + Sync {
    fn run(&self, txn: &mut dyn Transaction) -> Result<Parcel>;
    fn is(&self, other: &dyn Any) -> bool;
    /// The same for any two that are the same work.
    fn digest(&self) -> u64;
}

impl PartialEq for dyn Work {
    fn eq(&self, other: &Self) -> bool {
        self.is(other)
    }
}

impl Eq for dyn Work {}

impl Hash for dyn Work {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.digest().hash(state);
    }
}

/// The first future at or after a place in a list, with its own place.
type EntryFrom<'a> = &'a mut dyn FnMut(usize) -> Option<(usize, Future<Parcel>)>;

/// The methods of [`Txn`] that have these names.
pub(crate) trait Transaction: Keys + Any {
    fn poll_now(&mut self) -> Result<()>;
    fn sleep(&mut self, duration: Duration) -> Result<()>;
    fn wait_for_change(&mut self, until_ms: Option<u64>) -> Error;
    fn depend_on_run(&mut self);
    fn parts(&mut self, range: &Range) -> Result<Vec<Range>>;
    fn fork(&mut self, work: Arc<dyn Work>) -> Result<Future<Parcel>>;
    fn map(&mut self, works: Vec<Arc<dyn Work>>) -> Result<Vec<Parcel>>;
    fn join(&mut self, future: &Future<Parcel>) -> Result<Parcel>;
    fn is_ready(&mut self, future: &Future<Parcel>) -> Result<bool>;
    fn join_any_from(
        &mut self,
        list: usize,
        entry_from: EntryFrom,
    ) -> Result<Option<(usize, Result<Parcel>)>>;
    fn nested(
        &mut self,
        body: &mut dyn FnMut(&mut dyn Transaction) -> Result<()>,
    ) -> Result<Result<()>>;
}

impl<V: Stored> Transaction for Txn<V> {
    fn poll_now(&mut self) -> Result<()> {
        Txn::poll_now(self)
    }

    fn sleep(&mut self, duration: Duration) -> Result<()> {
        Txn::sleep(self, duration)
    }

    fn wait_for_change(&mut self, until_ms: Option<u64>) -> Error {
        Txn::wait_for_change(self, until_ms)
    }

    fn depend_on_run(&mut self) {
        Txn::depend_on_run(self);
    }

    fn parts(&mut self, range: &Range) -> Result<Vec<Range>> {
        Txn::parts(self, range)
    }

    fn fork(&mut self, work: Arc<dyn Work>) -> Result<Future<Parcel>> {
        self.fork_keyed(Arc::clone(&work), move |txn| work.run(txn))
    }

    fn map(&mut self, works: Vec<Arc<dyn Work>>) -> Result<Vec<Parcel>> {
        Txn::map(self, works, (), |txn, work, ()| work.run(txn))
    }

    fn join(&mut self, future: &Future<Parcel>) -> Result<Parcel> {
        Txn::join(self, future)
    }

    fn is_ready(&mut self, future: &Future<Parcel>) -> Result<bool> {
        Txn::is_ready(self, future)
    }

    fn join_any_from(
        &mut self,
        list: usize,
        entry_from: EntryFrom,
    ) -> Result<Option<(usize, Result<Parcel>)>> {
        Txn::join_any_from(self, list, entry_from)
    }

    fn nested(
        &mut self,
        body: &mut dyn FnMut(&mut dyn Transaction) -> Result<()>,
    ) -> Result<Result<()>> {
        Txn::nested(self, |txn| body(txn))
    }
}
