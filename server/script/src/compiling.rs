//! Compiles on other threads, so that a transaction can stop waiting.
//!
//! Luau's compiler cannot be interrupted. One that nobody waits for any more runs to its end, and
//! leaves its module in the cache for the next attempt.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tinedb_proto::{Error, ErrorCode};

use crate::{Module, Runtime};

/// Bounds the time and the memory that go to compilers, abandoned ones included.
const MOST_AT_ONCE: usize = 8;
const POLL_PERIOD: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(crate) struct Compilations {
    running: Mutex<Vec<Arc<Compilation>>>,
    one_has_ended: Condvar,
}

struct Compilation {
    name: String,
    source: String,
    /// Set before it leaves `running`.
    outcome: OnceLock<Result<Module, Error>>,
}

impl Compilations {
    pub(crate) fn wait_for(
        self: &Arc<Self>,
        runtime: &Runtime,
        poll: &mut dyn FnMut() -> tinedb_stm::Result<()>,
        name: &str,
        source: &str,
    ) -> tinedb_stm::Result<Module> {
        let mut mine: Option<Arc<Compilation>> = None;
        loop {
            poll()?;
            let mut running = self.running.lock();
            if let Some(outcome) = mine.as_ref().and_then(|mine| mine.outcome.get()) {
                return outcome.clone().map_err(tinedb_stm::Error::abort);
            }
            mine = mine.or_else(|| {
                running.iter().find(|it| it.name == name && it.source == source).cloned()
            });
            if mine.is_none() && running.len() < MOST_AT_ONCE {
                let started =
                    self.start(runtime, name, source).map_err(tinedb_stm::Error::abort)?;
                running.push(Arc::clone(&started));
                mine = Some(started);
            }
            self.one_has_ended.wait_for(&mut running, POLL_PERIOD);
        }
    }

    fn start(
        self: &Arc<Self>,
        runtime: &Runtime,
        name: &str,
        source: &str,
    ) -> Result<Arc<Compilation>, Error> {
        let compilation = Arc::new(Compilation {
            name: name.into(),
            source: source.into(),
            outcome: OnceLock::new(),
        });
        let (all, runtime, this) = (Arc::clone(self), runtime.clone(), Arc::clone(&compilation));
        let compile = move || {
            let outcome =
                catch_unwind(AssertUnwindSafe(|| runtime.compile(&this.name, &this.source)));
            _ = this.outcome.set(outcome.unwrap_or_else(|_| {
                Err(Error::new(
                    ErrorCode::Internal,
                    "the compiler panicked; this is a bug in tinedb",
                ))
            }));
            all.running.lock().retain(|other| !Arc::ptr_eq(other, &this));
            all.one_has_ended.notify_all();
        };
        match std::thread::Builder::new().name("tinedb-compile".into()).spawn(compile) {
            Ok(_) => Ok(compilation),
            Err(error) => {
                let message = format!("no thread could start to compile the module: {error}");
                Err(Error::new(ErrorCode::Overloaded, message))
            }
        }
    }
}
