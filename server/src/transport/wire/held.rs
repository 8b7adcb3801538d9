//! The requests of one connection that have committed, and only wait for that to be durable.
//!
//! They need no task each. Commits become durable in the order of their versions, which is the order
//! here, so one wait for the first serves them all.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::service::Service;

pub(super) struct Held<T> {
    /// Each with the version of its commit.
    requests: VecDeque<(u64, T)>,
    /// The wait for the first, once that has begun.
    wait: Option<BoxFuture<'static, ()>>,
}

/// An empty queue keeps room for no more than this many.
const MOST_KEPT: usize = 256;

impl<T> Held<T> {
    pub(super) fn new() -> Self {
        Self { requests: VecDeque::new(), wait: None }
    }

    pub(super) fn len(&self) -> usize {
        self.requests.len()
    }

    pub(super) fn push(&mut self, version: u64, request: T) {
        self.requests.push_back((version, request));
    }

    /// Takes the first request once its wait is over, and says whether its commit is durable. It is
    /// safe to cancel, and never ends while there is no request.
    pub(super) async fn next(&mut self, service: &Arc<Service>) -> (T, bool) {
        let Some(&(version, _)) = self.requests.front() else {
            return std::future::pending().await;
        };
        let wait = self.wait.get_or_insert_with(|| {
            let service = Arc::clone(service);
            Box::pin(async move { _ = service.await_fate(version).await })
        });
        wait.await;
        (self.pop(), service.is_durable(version))
    }

    /// Takes the first request if its commit is durable already.
    pub(super) fn next_durable(&mut self, service: &Service) -> Option<T> {
        service.is_durable(self.requests.front()?.0).then(|| self.pop())
    }

    fn pop(&mut self) -> T {
        let (_, first) = self.requests.pop_front().expect("the caller saw a request");
        self.wait = None;
        if self.requests.is_empty() {
            self.requests.shrink_to(MOST_KEPT);
        }
        first
    }
}
