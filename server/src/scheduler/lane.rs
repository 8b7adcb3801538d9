//! A bounded set of threads that may block, with a bounded queue in front.

use std::sync::Arc;
use std::time::Instant;

use tinedb_stm as stm;
use tokio::sync::Semaphore;
use tokio::task::JoinError;

use super::{catch_panic, overloaded};

pub(crate) struct Lane {
    threads: Arc<Semaphore>,
    places_in_queue: Semaphore,
}

impl Lane {
    pub(super) fn new(threads: usize, queue_length: usize) -> Self {
        Self {
            threads: Arc::new(Semaphore::new(threads)),
            places_in_queue: Semaphore::new(queue_length),
        }
    }

    /// Runs `work` when a thread is free, unless `deadline` comes first. Once it has started, it
    /// is up to `work` to end on time.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        deadline: Instant,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> stm::Result<T> {
        let place = self.places_in_queue.try_acquire().map_err(|_| {
            overloaded("too many requests are waiting for a thread; send this one again later")
        })?;
        let free = Arc::clone(&self.threads).acquire_owned();
        let Ok(thread) = tokio::time::timeout_at(deadline.into(), free).await else {
            return Err(stm::Error::Timeout);
        };
        drop(place);
        let running = tokio::task::spawn_blocking(move || {
            let _thread = thread;
            catch_panic(work)
        });
        // The task is only ever lost to a runtime that is shutting down.
        running.await.map_err(|_| stm::Error::Cancelled)?
    }

    /// Runs `work` however long the queue is. The caller bounds how much it has waiting.
    pub(super) async fn run_without_fail<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let thread = Arc::clone(&self.threads).acquire_owned().await;
        let running = tokio::task::spawn_blocking(move || {
            let _thread = thread;
            work()
        });
        match running.await.map_err(JoinError::try_into_panic) {
            Ok(outcome) => outcome,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and is about to drop this task too.
            Err(Err(_)) => std::future::pending().await,
        }
    }
}
