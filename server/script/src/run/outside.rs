//! What `require` and `print` need of a run. A run whose module has neither does none of this.

use tinedb_stm::Error;

use super::{NeedsTransaction, Raise, Run};
use crate::output::Transcript;
use crate::{Context, Module};

impl Run {
    /// Lets top-level code and what follows it reach the embedder.
    pub(crate) fn reach_outside(&self, context: &Context, prints_top_level: bool) {
        self.futures.borrow_mut().transcript = context.detacher.output().map(|it| it.begin());
        self.prints_top_level.set(prints_top_level);
        self.outside.replace(Some(context.clone()));
    }

    /// Files what the run printed, unless the engine has dropped the run.
    pub(super) fn leave_outside(&self, failure: Option<&Error>) {
        let counts = failure.is_none_or(|it| !it.is_interrupt() || matches!(it, Error::Timeout));
        if let Some(context) = self.outside.take()
            && let Some(output) = context.detacher.output()
            && let Some(transcript) = self.futures.borrow_mut().transcript.take()
            && counts
        {
            output.file(context.seed(), transcript);
        }
        self.instances.take();
    }

    /// The module that `require(name)` means.
    pub(crate) fn find_module(&self, name: &str) -> Result<Module, Raise> {
        let context = self.outside.borrow();
        let found =
            context.as_ref().and_then(|it| self.txn.with(|txn| it.detacher.module(txn, name)));
        match found {
            Some(found) => found.map_err(|error| self.to_raise(error)),
            None => Err(self.stop(Error::abort(NeedsTransaction))),
        }
    }

    /// The module of this name whose code the run has run.
    pub(crate) fn module_named(&self, name: &str) -> Option<Module> {
        let (own, instances) = (self.module(), self.instances.borrow());
        [&*own].into_iter().chain(instances.modules()).find(|it| it.name() == name).cloned()
    }

    /// Runs a required module's top-level code, which must build the same table wherever it runs.
    /// `body` must not throw a Luau error unless the run has stopped.
    pub(crate) fn as_top_level<R>(&self, body: impl FnOnce() -> R) -> R {
        let (context, seed) = (self.context.take(), self.random_seed.replace(0));
        let result = body();
        self.context.replace(context);
        self.random_seed.set(seed);
        result
    }

    /// How long a line may be, or `None` if it would be dropped.
    pub(crate) fn room_to_print(&self) -> Option<usize> {
        let is_heard = self.prints_top_level.get() || self.context.borrow().is_some();
        let futures = self.futures.borrow();
        futures.transcript.as_ref().filter(|_| is_heard).and_then(Transcript::room_bytes)
    }

    pub(crate) fn print(&self, line: &str) {
        if let Some(transcript) = &mut self.futures.borrow_mut().transcript {
            transcript.add_line(line);
        }
    }
}
