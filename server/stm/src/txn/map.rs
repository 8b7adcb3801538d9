//! Forking one function over many items, or over the parts of a range.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use super::Txn;
use crate::error::Result;
use crate::memory::Value;
use crate::range::Range;

type Function<V, I, A, T> = fn(&mut Txn<V>, &I, &A) -> Result<T>;

/// All that one of the futures depends on besides its reads, and so the key of its memo.
struct Call<I, A> {
    function_address: usize,
    item: I,
    arguments: Arc<A>,
    arguments_hash: u64,
}

impl<I: PartialEq, A: Eq> PartialEq for Call<I, A> {
    fn eq(&self, other: &Self) -> bool {
        self.function_address == other.function_address
            && self.item == other.item
            && self.arguments == other.arguments
    }
}

impl<I: Eq, A: Eq> Eq for Call<I, A> {}

impl<I: Hash, A> Hash for Call<I, A> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.item, self.arguments_hash).hash(state);
    }
}

impl<V: Value> Txn<V> {
    /// Forks `function(txn, item, arguments)` for each item, joins them all, and returns their results
    /// in order. If some fail, the error is that of the first.
    ///
    /// `function` captures nothing, so a repair can reuse each future whose item, arguments and reads
    /// are the same.
    pub fn map<I, A, T>(
        &mut self,
        items: impl IntoIterator<Item = I>,
        arguments: A,
        function: fn(&mut Self, &I, &A) -> Result<T>,
    ) -> Result<Vec<T>>
    where
        I: Hash + Eq + Send + Sync + 'static,
        A: Hash + Eq + Send + Sync + 'static,
        T: Clone + Send + Sync + 'static,
    {
        let arguments_hash = foldhash::fast::FixedState::default().hash_one(&arguments);
        let (arguments, function): (_, Function<V, I, A, T>) = (Arc::new(arguments), function);
        let mut futures = Vec::new();
        for item in items {
            let (function_address, arguments) = (function as usize, Arc::clone(&arguments));
            let call = Arc::new(Call { function_address, item, arguments, arguments_hash });
            futures.push(self.fork_keyed(Arc::clone(&call), move |txn| {
                function(txn, &call.item, &call.arguments)
            })?);
        }
        // All are joined before one's error is returned, or another's would fail the commit even
        // though the caller had handled the first.
        let results: Vec<_> = futures.iter().map(|future| self.join(future)).collect();
        self.check_interrupt()?;
        results.into_iter().collect()
    }

    /// Like [`Txn::map`] over parts of `range` that the engine chooses, in the range's direction.
    ///
    /// The parts cover the range exactly, and are small. So when other transactions write to the
    /// range meanwhile, only a small share of the work is done again.
    ///
    /// ```
    /// # use tinedb_stm::{Range, Store};
    /// # let store = Store::<i64>::new();
    /// # store.transact(|txn| (0..1000).try_for_each(|n| txn.put(format!("acct:{n:03}"), 100)))?;
    /// let paid = store.transact(|txn| {
    ///     txn.map_range(&Range::prefix("acct:"), 2, |txn, part, percent| {
    ///         let (mut accounts, mut paid) = (txn.scan(part.clone()), 0);
    ///         while let Some((key, balance)) = accounts.next(txn)? {
    ///             txn.put(key, balance + balance * percent / 100)?;
    ///             paid += balance * percent / 100;
    ///         }
    ///         Ok(paid)
    ///     })
    /// })?;
    /// assert_eq!(paid.iter().sum::<i64>(), 2000);
    /// # Ok::<(), tinedb_stm::Error>(())
    /// ```
    pub fn map_range<A, T>(
        &mut self,
        range: &Range,
        arguments: A,
        function: fn(&mut Self, &Range, &A) -> Result<T>,
    ) -> Result<Vec<T>>
    where
        A: Hash + Eq + Send + Sync + 'static,
        T: Clone + Send + Sync + 'static,
    {
        let parts = self.parts(range)?;
        self.map(parts, arguments, function)
    }

    /// The parts into which [`Txn::map_range`] would divide `range` now.
    pub fn parts(&mut self, range: &Range) -> Result<Vec<Range>> {
        self.leave_budget()?;
        let mut parts = self.divide(range, None)?;
        if range.is_reverse() {
            parts.reverse();
        }
        Ok(parts)
    }
}
