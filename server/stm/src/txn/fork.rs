//! Forking futures.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Txn;
use crate::error::{Error, Result};
use crate::futures::{Body, Closure, Forked, Future};
use crate::memory::Value;

/// A run that gets this far ahead of its futures helps with them before it forks more. That bounds
/// the work that one stale read can waste, and keeps the futures in the cache.
const MAX_UNSETTLED_PARTS: usize = 2048;

impl<V: Value> Txn<V> {
    /// Starts `body` in parallel with the code that follows.
    ///
    /// The future is atomic: if it fails, its writes are undone and [`Txn::join`] returns its error.
    /// It runs again if a future before it changes what it read. When the forking code itself has to
    /// run again, the future's result is reused if that code learns nothing new before the fork.
    ///
    /// ```
    /// # let store = tinedb_stm::Store::<i64>::new();
    /// let seen = store.transact(|txn| {
    ///     txn.fork(|txn| txn.put("x", 1))?;
    ///     txn.get("x")
    /// })?;
    /// assert_eq!(seen, Some(1));
    /// # Ok::<(), tinedb_stm::Error>(())
    /// ```
    pub fn fork<T, F>(&mut self, body: F) -> Result<Future<T>>
    where
        T: Clone + Send + Sync + 'static,
        F: Fn(&mut Self) -> Result<T> + Send + Sync + 'static,
    {
        self.fork_body(Arc::new(Closure { key: None::<()>, function: body }))
    }

    /// Like [`Txn::fork`], with a `key` that stands for everything that `body` captured.
    ///
    /// When the forking code has to run again and forks the same closure with an equal key, the
    /// future's result is reused if its own reads still hold, whatever else has changed.
    pub fn fork_keyed<T, K, F>(&mut self, key: K, body: F) -> Result<Future<T>>
    where
        T: Clone + Send + Sync + 'static,
        K: Hash + Eq + Send + Sync + 'static,
        F: Fn(&mut Self) -> Result<T> + Send + Sync + 'static,
    {
        self.fork_body(Arc::new(Closure { key: Some(key), function: body }))
    }

    fn fork_body<T>(&mut self, body: Arc<dyn Body<V>>) -> Result<Future<T>> {
        self.poll()?;
        self.leave_budget()?;
        self.check_limits()?;
        let position = self.cut();
        let depth = self.depth + 1;
        let (handle, future) = match self.replay.forked(self.forks, &*body) {
            Some(old) => {
                let handle = Future::named(&old.name);
                let mut future = Forked { name: handle.name(), body, depth, ..old.clone() };
                future.memo.take_if(|memo| memo.is_suspended());
                (handle, future)
            }
            None => {
                self.crew.engine.counters.futures.fetch_add(1, Relaxed);
                self.crew.options.control.iter().for_each(|control| control.count_future());
                let handle = Future::new();
                let future = Forked {
                    name: handle.name(),
                    body,
                    depth,
                    has_run: false,
                    memo: None,
                    history: None,
                };
                (handle, future)
            }
        };
        self.forks += 1;
        let scope = self.own_scope();
        let unsettled = scope.add_future(position, future);

        // With no other worker, running the future now means that nothing is ever speculative.
        if self.crew.max_helpers() == 0 {
            if self.is_strong() {
                self.settle()?;
            } else {
                self.place_at_fork(handle.id())?;
            }
            return Ok(handle);
        }
        if self.forks == 1 {
            self.crew.has_speculated.store(true, Relaxed);
        }
        if unsettled > MAX_UNSETTLED_PARTS {
            self.wait_for(&scope, None, |_| {
                (scope.unsettled_parts() <= MAX_UNSETTLED_PARTS / 2).then_some(())
            })?;
        }
        Ok(handle)
    }

    fn check_limits(&mut self) -> Result<()> {
        let options = &self.crew.options;
        if self.depth >= options.max_depth {
            Err(Error::TooDeep { limit: options.max_depth })
        } else if self.forks >= options.max_futures {
            Err(Error::TooManyFutures { limit: options.max_futures })
        } else {
            Ok(())
        }
    }
}
