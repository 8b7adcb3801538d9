//! What no request can bring about at will, such as a panic on each kind of thread.

use std::sync::atomic::{AtomicUsize, Ordering};

use tinedb_proto::ErrorCode;

use super::*;
use crate::Config;

/// A request that is told the number of each attempt.
struct Scripted<F>(usize, F);

impl<F: Fn(usize, Thread) -> stm::Result<Reply> + Send + 'static> Runnable for Scripted<F> {
    fn attempt(&mut self, _: &Service, _: &Options, thread: Thread) -> stm::Result<Reply> {
        self.0 += 1;
        self.1(self.0 - 1, thread)
    }

    fn procedure(&self) -> Option<&str> {
        Some("scripted")
    }

    fn describe(&self) -> Option<String> {
        Some("scripted".into())
    }
}

fn service() -> Arc<Service> {
    Service::new(&Config { workers: 1, ..Config::default() }).unwrap()
}

fn start(
    service: &Arc<Service>,
    script: impl Fn(usize, Thread) -> stm::Result<Reply> + Send + 'static,
) -> Answer {
    let deadline = Instant::now() + Duration::from_secs(60);
    let (options, control) = (Options::new(), Control::new());
    let terms = Terms { options, control, deadline, length: Length::Unknown };
    Life::new(Scripted(0, script), terms).start(service, false)
}

#[tokio::test]
async fn a_panic_on_any_thread_fails_only_its_request() {
    use stm::Error::{OverBudget, WouldWait};
    let service = service();
    for before in [vec![], vec![WouldWait], vec![OverBudget], vec![OverBudget, WouldWait]] {
        let script = move |attempt: usize, _| Err(before.get(attempt).expect("planted").clone());
        let error = start(&service, script).wait().await.unwrap_err();
        assert!(error.code == ErrorCode::Internal && error.message.contains("planted"), "{error}");
    }
    let long = |attempt, _| if attempt == 0 { Err(OverBudget) } else { Ok(Reply::Done) };
    assert_eq!(start(&service, long).wait().await, Ok(Reply::Done));
    assert!(service.long_txns().is_empty());
}

#[tokio::test]
async fn a_procedure_that_keeps_being_long_is_seldom_tried_until_it_is_short_again() {
    let service = service();
    let tries_of = async |calls: usize, is_long: bool| {
        let tries = Arc::new(AtomicUsize::new(0));
        for _ in 0..calls {
            let tries = Arc::clone(&tries);
            let script = move |_, thread| {
                let is_here = thread == Thread::Io;
                tries.fetch_add(is_here.into(), Ordering::Relaxed);
                if is_here && is_long { Err(stm::Error::OverBudget) } else { Ok(Reply::Done) }
            };
            assert_eq!(start(&service, script).wait().await, Ok(Reply::Done));
        }
        tries.load(Ordering::Relaxed)
    };
    assert_eq!(tries_of(3, true).await, 3);
    assert_eq!(tries_of(32, true).await, 2);
    assert!(tries_of(16, false).await > 0);
    assert_eq!(tries_of(20, false).await, 20);
}

#[tokio::test]
async fn a_short_request_is_answered_without_a_task() {
    assert!(matches!(start(&service(), |_, _| Ok(Reply::Done)), Answer::Now(Ok(Reply::Done))));
}

#[tokio::test]
async fn a_client_that_hangs_up_on_a_parked_request_is_told_that_it_was_cancelled() {
    let parked = start(&service(), |_, _| Err(stm::Error::WouldWait));
    assert_eq!(parked.wait_or_cancel(async {}).await.unwrap_err().code, ErrorCode::Cancelled);
}
