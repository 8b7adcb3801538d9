//! What no request can bring about at will, such as a panic on each kind of thread,
//! or a log that stands still.

use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering};

use tinedb_proto::{Action, ErrorCode, Limits, Value, json};
use tinedb_stm::{Range, Store};

use super::*;
use crate::config::access::Caller;
use crate::storage::{Listener, Storage};
use crate::{Clock, Config};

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
    let terms =
        Terms { options, control, deadline, length: Length::Unknown, is_urgent_writer: false };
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

fn put(service: &Arc<Service>, key: &str) -> Answer {
    service.submit(Action::Put { key: key.into(), value: 1.into() }.into(), Caller::Writer)
}

#[tokio::test]
async fn a_plain_put_is_answered_without_a_task() {
    assert!(matches!(put(&service(), "a"), Answer::Now(Ok(Reply::Done))));
}

/// Holds the log's thread between two meetings, once the key `stall` is written.
struct Stall(Barrier);

impl Listener for Stall {
    fn range(&self) -> Range {
        Range::prefix("stall")
    }

    fn changed(&self, _: &[u8], _: Option<&tinedb_packed::Packed>, _: bool) {
        self.0.wait();
        self.0.wait();
    }
}

#[tokio::test]
async fn writers_wait_for_the_log_and_readers_do_not() {
    let (folder, store) = (tempfile::tempdir().unwrap(), Store::with_workers(1));
    let stall = Arc::new(Stall(Barrier::new(2)));
    let (storage, feed) =
        Storage::open(&store, folder.path(), &Config::default(), stall.clone()).unwrap();
    let service = Arc::into_inner(service()).unwrap();
    let service = Arc::new(Service { store, storage: Some(storage), feed, ..service });
    let txn = |body: &str| {
        let (ops, options) = json::decode_txn(body.as_bytes(), &Limits::default()).unwrap();
        service.submit(Action::Txn { ops, options }.into(), Caller::Writer).wait()
    };
    put(&service, "stall").wait().await.unwrap();
    stall.0.wait();

    let writers: Vec<_> = (0..2000).map(|_| tokio::spawn(put(&service, "a").wait())).collect();
    let get = service.submit(Action::Get { key: "a".into() }.into(), Caller::Writer).wait().await;
    let absent = r#""ops": [{"op": "check", "key": "a", "exists": false}]"#;
    let read_only = txn(&format!(r#"{{{absent}, "read_only": true}}"#)).await;
    // This one sees the puts, and its failure would tell of them.
    let failure = txn(&format!(r#"{{{absent}, "timeout_ms": 100}}"#)).await;
    // Behind a large append, a writer with little time does not commit what it could not report.
    service.storage.as_ref().unwrap().pretend_large_append(service.store.version());
    let hasty = txn(r#"{"ops": [{"op": "add", "key": "n", "by": 1}], "timeout_ms": 100}"#);
    let hasty = tokio::time::timeout(Duration::from_secs(30), hasty).await;
    let was_any_answered = writers.iter().any(|writer| writer.is_finished());
    stall.0.wait();

    assert_eq!(get, Ok(Reply::Value(None)));
    assert!(read_only.is_ok() && !was_any_answered);
    assert_eq!(failure.unwrap_err().code, ErrorCode::Timeout);
    assert_eq!(hasty.unwrap().unwrap_err().code, ErrorCode::Timeout);
    assert_eq!(service.store.get_ordered("n"), None);
    for writer in writers {
        assert_eq!(writer.await.unwrap(), Ok(Reply::Done));
    }
}

/// A reader whose first attempts each see a write that the log is about to lose.
struct Unlucky(usize);

impl Runnable for Unlucky {
    fn attempt(&mut self, service: &Service, options: &Options, _: Thread) -> stm::Result<Reply> {
        let (store, is_unlucky) = (&service.store, self.0 > 0);
        self.0 -= usize::from(is_unlucky);
        loop {
            if is_unlucky && store.transact(|txn| txn.put("a", (&Value::from(1)).into())).is_err() {
                std::thread::yield_now();
                continue;
            }
            let seen = store.transact_with(options, |txn| txn.get("a"))?.value;
            if seen.is_some() || !is_unlucky {
                return Ok(Reply::Value(seen.map(|seen| seen.to_value())));
            }
        }
    }

    fn describe(&self) -> Option<String> {
        None
    }
}

#[tokio::test]
async fn a_reader_that_meets_lost_writes_again_and_again_is_not_refused() {
    let folder = tempfile::tempdir().unwrap();
    let data_dir = Some(folder.path().to_owned());
    let service = Service::new(&Config { workers: 1, data_dir, ..Config::default() }).unwrap();
    folder.close().unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    let (options, control) = (Options::new(), Control::new());
    let terms =
        Terms { options, control, deadline, length: Length::Short, is_urgent_writer: false };
    let answer = Life::new(Unlucky(3), terms).start(&service, false);
    assert_eq!(answer.wait().await, Ok(Reply::Value(None)));
}

#[tokio::test]
async fn a_client_that_hangs_up_on_a_parked_request_is_told_that_it_was_cancelled() {
    let parked = start(&service(), |_, _| Err(stm::Error::WouldWait));
    assert_eq!(parked.wait_or_cancel(async {}).await.unwrap_err().code, ErrorCode::Cancelled);
}

#[tokio::test(start_paused = true)]
async fn of_three_waiting_workers_one_gets_the_job_and_the_others_time_out_without_running() {
    let (service, started) = (service(), tokio::time::Instant::now());
    let take = br#"{"timeout_ms": 10000, "ops": [
        {"op": "check", "key": "job", "exists": true, "wait": true}, {"op": "delete", "key": "job"}
    ]}"#;
    let worker = |()| {
        let (ops, options) = json::decode_txn(take, &Limits::default()).unwrap();
        let answer = service.submit(Action::Txn { ops, options }.into(), Caller::Writer);
        tokio::spawn(async move {
            let code = answer.wait().await.err().map(|error| error.code);
            (code, started.elapsed().as_secs())
        })
    };
    let workers = [(); 3].map(worker);
    tokio::time::sleep(Duration::from_secs(5)).await;
    assert!(
        service.scheduler.long_txns.list().len() == 3
            && !service.scheduler.long_txns.has_any_busy()
    );
    put(&service, "job").wait().await.unwrap();

    let timeout = Some(ErrorCode::Timeout);
    for (worker, (code, at)) in workers.into_iter().zip([(None, 5), (timeout, 10), (timeout, 10)]) {
        // The deadline was set by the real clock, which may have been ahead of the paused one.
        let (found, elapsed) = worker.await.unwrap();
        assert!(found == code && (at..at + 4).contains(&elapsed), "{found:?} after {elapsed} s");
    }
    assert_eq!(service.readings().wakeups, 1);
}

/// A request whose every run meets a detached future that has just started.
struct Latecomer(u8);

impl Runnable for Latecomer {
    fn attempt(&mut self, service: &Service, options: &Options, _: Thread) -> stm::Result<Reply> {
        self.0 += 1;
        service.store.transact_with(options, |txn| txn.suspend(self.0.into()))?;
        Ok(Reply::Value(Some(u64::from(self.0).into())))
    }

    fn describe(&self) -> Option<String> {
        None
    }
}

#[tokio::test]
async fn a_joiner_that_keeps_meeting_new_runs_does_not_starve() {
    let deadline = Instant::now() + Duration::from_secs(60);
    let (options, control) = (Options::new(), Control::new());
    let terms =
        Terms { options, control, deadline, length: Length::Short, is_urgent_writer: false };
    let runs = Life::new(Latecomer(0), terms).start(&service(), false).wait().await;
    assert_eq!(runs, Ok(Reply::Value(Some((u64::from(MOST_SUSPENSIONS) + 1).into()))));
}

#[tokio::test(start_paused = true)]
async fn a_wait_for_the_sweep_ends_at_the_time_limit() {
    // Nothing has started this service's sweeps.
    let clock = Clock::manual(1000);
    let config = Config { workers: 1, clock: clock.clone(), ..Config::default() };
    let service = Service::new(&config).unwrap();
    let ask = async |action: Action| {
        let reply = service.submit(action.into(), Caller::Writer).wait();
        tokio::time::timeout(Duration::from_secs(600), reply).await.expect("it waits for ever")
    };
    let decode = |body: &str| json::decode_txn(body.as_bytes(), &Limits::default()).unwrap();
    let (ops, options) = decode(r#"{"ops": [{"op": "put", "key": "a", "value": 1, "ttl_ms": 5}]}"#);
    ask(Action::Txn { ops, options }).await.unwrap();
    let Ok(Reply::Begun(id)) = ask(Action::Begin(options)).await else {
        panic!("it did not begin")
    };
    let (ops, _) = decode(r#"{"ops": [{"op": "add", "key": "a", "by": 1}]}"#);
    ask(Action::Ops { id: id.clone(), ops }).await.unwrap();

    clock.advance(Duration::from_secs(1));
    for action in [Action::Commit { id }, Action::Begin(options)] {
        assert_eq!(ask(action).await.unwrap_err().code, ErrorCode::Timeout);
    }
}
