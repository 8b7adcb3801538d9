//! The state of the run that a VM is in, as its callbacks see it.

mod call;
mod futures;
mod instances;
mod outside;
mod raise;
mod scans;

use std::cell::{Cell, Ref, RefCell};
use std::time::Instant;

use foldhash::HashMap;
use tinedb_proto::{Error, ErrorCode, Limit};

use crate::luau::{self, Loan, Place, Templates};
use crate::meter::{Meter, Shortage};
use crate::transaction::Transaction;
use crate::{Config, Context, Module, to_proto_error, write_forbidden};
pub(crate) use call::{Arguments, Call, Caller};
use futures::Futures;
use instances::Instances;
pub(crate) use raise::{NeedsTransaction, Outcome, Raise, fault};
use scans::Scans;
pub(crate) use scans::{Batch, OpenScan, Position};

/// The stack of a callback, in a VM whose callbacks share a [`Run`].
pub(crate) type Stack = luau::Stack<Run>;
/// A callback of such a VM.
pub(crate) type Function = luau::Function<Run>;

/// Lives as long as its VM; [`Run::start`] and [`Run::finish`] bracket each run.
#[derive(Default)]
pub(crate) struct Run {
    pub(crate) meter: Meter,
    pub(crate) txn: Loan<dyn Transaction>,
    /// Bounds a run that has no transaction to poll.
    pub(crate) deadline: Cell<Option<Instant>>,

    /// From the id of each module that the VM has loaded to its position in
    /// [`Slot::Modules`](crate::luau::Slot::Modules).
    pub(crate) loaded: RefCell<HashMap<u64, usize>>,
    pub(crate) templates: RefCell<Templates>,

    pub(crate) random_seed: Cell<u64>,
    /// Whether [`Slot::Floats`](crate::luau::Slot::Floats) may know a table of this run.
    pub(crate) has_floats: Cell<bool>,
    pub(crate) futures: RefCell<Futures>,
    pub(crate) scans: RefCell<Scans>,
    pub(crate) batch: RefCell<Option<Batch>>,
    pub(crate) instances: RefCell<Instances>,
    /// What the error handler made of the last Luau error.
    pub(crate) caught: Cell<Option<Raise>>,
    module: RefCell<Option<Module>>,
    /// `None` while top-level code runs.
    context: RefCell<Option<Context>>,
    /// The same for the whole run, if its module uses `require` or `print`.
    outside: RefCell<Option<Context>>,
    /// False in a future, where top-level code runs again and its lines would be repeats.
    prints_top_level: Cell<bool>,
    /// Once set, every step raises again, so `pcall` gains nothing by catching it.
    stop: RefCell<Option<tinedb_stm::Error>>,
}

impl Run {
    pub(crate) fn start(&self, module: &Module) {
        self.meter.start(module.config().limits.procedure_memory_bytes, module.config().heap);

        self.module.replace(Some(module.clone()));
        // Top-level code has to build the same module in every run.
        self.random_seed.set(0);
    }

    /// Marks the end of the top-level code.
    pub(crate) fn enter_procedure(&self, context: &Context) {
        self.random_seed.set(context.seed());
        self.context.replace(Some(context.clone()));
    }

    /// Lets go of all that the run held. A stop overrides its `result`.
    pub(crate) fn finish<R>(&self, result: Result<R, Raise>) -> tinedb_stm::Result<R> {
        let result = self.ensure_running().and(result).map_err(|raise| self.to_engine_error(raise));
        if self.outside.borrow().is_some() {
            self.leave_outside(result.as_ref().err());
        }
        self.futures.take();
        self.batch.take();
        self.scans.borrow_mut().close_all();
        self.has_floats.set(false);
        self.caught.take();
        self.module.take();
        self.context.take();
        self.stop.take();
        result
    }

    pub(crate) fn module(&self) -> Ref<'_, Module> {
        Ref::map(self.module.borrow(), |module| {
            module.as_ref().expect("callbacks come only during a run")
        })
    }

    pub(crate) fn config(&self) -> Ref<'_, Config> {
        Ref::map(self.module(), Module::config)
    }

    pub(crate) fn context(&self) -> Result<Ref<'_, Context>, Raise> {
        Ref::filter_map(self.context.borrow(), Option::as_ref)
            .map_err(|_| fault("a module's top-level code cannot use kv or txn; move this into one of its functions"))
    }

    /// Calls the engine. `body` must not throw a Luau error.
    #[inline]
    pub(crate) fn with_txn<R>(
        &self,
        body: impl FnOnce(&mut dyn Transaction) -> tinedb_stm::Result<R>,
    ) -> Result<R, Raise> {
        self.context()?;
        self.txn
            .with(body)
            .expect("a procedure runs in a transaction")
            .map_err(|error| self.to_raise(error))
    }

    #[cold]
    fn to_raise(&self, error: tinedb_stm::Error) -> Raise {
        let is_reader = || self.context().is_ok_and(|context| !context.may_write);
        match error {
            tinedb_stm::Error::ReadOnly if is_reader() => write_forbidden().into(),
            error if error.is_interrupt() => self.stop(error),
            error => to_proto_error(&error).into(),
        }
    }

    /// The failure of a future or a nested transaction, which a procedure has already located.
    pub(crate) fn pass_on(&self, error: tinedb_stm::Error) -> Raise {
        match error {
            tinedb_stm::Error::Aborted(_) => Raise::Located(Box::new(to_proto_error(&error))),
            _ => self.to_raise(error),
        }
    }

    pub(crate) fn to_engine_error(&self, raise: Raise) -> tinedb_stm::Error {
        match raise.located(self, None) {
            Raise::Fresh(error) | Raise::Located(error) | Raise::Traced(error) => {
                tinedb_stm::Error::abort(*error)
            }
            Raise::Stop => {
                self.stop.borrow().clone().expect("a stop is raised only with its reason")
            }
        }
    }

    /// Counts one step. Call it in any loop whose length the procedure decides.
    #[inline]
    pub(crate) fn tick(&self) -> Result<(), Raise> {
        if self.meter.step() { self.poll() } else { Ok(()) }
    }

    #[cold]
    fn poll(&self) -> Result<(), Raise> {
        self.meter.check_heap();
        self.ensure_running()?;
        if self.deadline.get().is_some_and(|deadline| Instant::now() >= deadline) {
            let limit = self.config().top_level_limit;
            let message =
                format!("its top-level code ran for over {limit:?}; move the work into a function");
            return Err(self.stop_with(Error::new(ErrorCode::Timeout, message), None));
        }
        self.txn.with(|txn| txn.poll_now()).unwrap_or(Ok(())).map_err(|error| self.stop(error))
    }

    pub(crate) fn ensure_running(&self) -> Result<(), Raise> {
        self.ensure_running_at(None)
    }

    /// If memory has just run out, the error names `place`.
    pub(crate) fn ensure_running_at(&self, place: Option<Place>) -> Result<(), Raise> {
        if self.stop.borrow().is_some() {
            self.meter.look_at_next_step();
            return Err(Raise::Stop);
        }
        match self.meter.shortage() {
            None => Ok(()),
            Some(Shortage::Process) => Err(self.stop(tinedb_stm::Error::OutOfMemory)),
            Some(Shortage::Procedure) => {
                Err(self.stop_with(self.config().limits.exceeded(Limit::ProcedureMemory), place))
            }
        }
    }

    fn stop_with(&self, error: Error, place: Option<Place>) -> Raise {
        self.stop(self.to_engine_error(Raise::from(error).located(self, place)))
    }

    fn stop(&self, reason: tinedb_stm::Error) -> Raise {
        self.stop.replace(Some(reason));
        self.meter.look_at_next_step();
        Raise::Stop
    }
}
