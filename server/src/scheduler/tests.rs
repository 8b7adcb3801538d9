//! What no request can bring about at will: a panic, and a thread that loses its core.

use std::sync::atomic::{AtomicUsize, Ordering};

use tinedb_proto::ErrorCode;

use super::*;
use tuning::Tuning;

fn scheduler() -> Arc<Scheduler> {
    let store = Store::with_workers(1);
    let gate = Arc::clone(&Tuning::start(store.clone()).unwrap().gate);
    Arc::new(Scheduler::new(store, gate, &Config::default()))
}

/// A job that is told the number of each attempt.
struct Scripted<F>(AtomicUsize, F);

impl<F: Fn(usize) -> stm::Result<Reply> + Send + 'static> Job for Scripted<F> {
    fn attempt(&self, _: &Options, _: Thread) -> stm::Result<Reply> {
        self.1(self.0.fetch_add(1, Ordering::Relaxed))
    }

    fn procedure(&self) -> Option<&str> {
        Some("scripted")
    }

    fn describe(&self) -> String {
        "scripted".into()
    }
}

async fn run(
    scheduler: &Arc<Scheduler>,
    script: impl Fn(usize) -> stm::Result<Reply> + Send + 'static,
) -> Result<Reply> {
    let deadline = Instant::now() + Duration::from_secs(60);
    let terms = Terms {
        options: Options::new(),
        control: Control::new(),
        deadline,
        is_bounded: false,
        outlives_client: false,
    };
    scheduler.run(Scripted(AtomicUsize::new(0), script), terms, |job| job).wait().await
}

#[tokio::test]
async fn a_panic_on_any_thread_fails_only_its_request() {
    let scheduler = scheduler();
    for first in [None, Some(stm::Error::WouldWait), Some(stm::Error::OverBudget)] {
        let script = move |attempt| match &first {
            Some(need) if attempt == 0 => Err(need.clone()),
            _ => panic!("planted"),
        };
        let error = run(&scheduler, script).await.unwrap_err();
        assert!(error.code == ErrorCode::Internal && error.message.contains("planted"), "{error}");
    }
    let long = |attempt| if attempt == 0 { Err(stm::Error::OverBudget) } else { Ok(Reply::Done) };
    assert_eq!(run(&scheduler, long).await, Ok(Reply::Done));
    assert!(scheduler.registry.is_empty());
}

#[tokio::test]
async fn a_procedure_that_keeps_being_long_is_seldom_tried_until_it_is_short_again() {
    let scheduler = scheduler();
    let io_thread = std::thread::current().id();
    let tries_of = async |calls: usize, is_long: bool| {
        let tries = Arc::new(AtomicUsize::new(0));
        for _ in 0..calls {
            let tries = Arc::clone(&tries);
            let script = move |_| {
                let is_here = std::thread::current().id() == io_thread;
                tries.fetch_add(is_here.into(), Ordering::Relaxed);
                if is_here && is_long { Err(stm::Error::OverBudget) } else { Ok(Reply::Done) }
            };
            assert_eq!(run(&scheduler, script).await, Ok(Reply::Done));
        }
        tries.load(Ordering::Relaxed)
    };
    assert_eq!(tries_of(3, true).await, 3);
    assert_eq!(tries_of(32, true).await, 2);
    assert!(tries_of(16, false).await > 0);
    assert_eq!(tries_of(20, false).await, 20);
}

#[test]
fn time_off_the_core_does_not_make_a_job_long() {
    let descheduled = Scripted(AtomicUsize::new(0), |attempt| {
        if attempt == 3 {
            return Ok(Reply::Done);
        }
        std::thread::sleep(Duration::from_millis(40));
        Err(stm::Error::OverBudget)
    });
    assert_eq!(trial::run(&descheduled, &Options::new()).unwrap(), Reply::Done);
}
