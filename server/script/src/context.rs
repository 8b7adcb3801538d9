//! What a procedure learns from outside the store: the time, its random seed, detached futures.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::quality::FixedState;
use tinedb_proto::{Error, ErrorCode, Value, quote};
use tinedb_stm::Txn;

use crate::{Module, Output};

/// What the embedder does for a transaction's procedures. It keeps the detached futures of
/// `txn.detach` and `txn.join`, and may also serve `require` and `print`.
pub trait Detacher: Send + Sync {
    /// Starts `function` as a detached future, and gives its handle.
    ///
    /// `context.seed()` differs for each detach of a transaction and is the same on a replay, so a
    /// handle that is derived from it keeps the replay on the same path.
    fn detach(
        &self,
        txn: &mut Txn<Value>,
        context: &Context,
        module: &Module,
        function: &str,
        args: &[Value],
    ) -> tinedb_stm::Result<String>;

    /// Makes the future behind `handle` take effect in `txn`, and gives its result.
    fn join(
        &self,
        txn: &mut Txn<Value>,
        context: &Context,
        handle: &str,
    ) -> tinedb_stm::Result<Value>;

    /// The module that `require(name)` means in `txn`. By default there is none.
    fn module(&self, _txn: &mut Txn<Value>, name: &str) -> tinedb_stm::Result<Module> {
        let message = format!("there is no module {}", quote(name));
        Err(tinedb_stm::Error::abort(Error::new(ErrorCode::NotFound, message)))
    }

    /// Where `print` prints. By default its lines are dropped.
    fn output(&self) -> Option<&Output> {
        None
    }
}

/// The surroundings of a call. The same context and the same reads give the same run.
#[derive(Clone)]
pub struct Context {
    now_ms: u64,
    seed: u64,
    pub(crate) may_write: bool,
    pub(crate) detacher: Arc<dyn Detacher>,
}

impl Context {
    /// Make one for each transaction, and keep it across that transaction's attempts.
    pub fn new(now_ms: u64, seed: u64, detacher: Arc<dyn Detacher>) -> Self {
        Self { now_ms, seed, may_write: true, detacher }
    }

    /// Says whether the caller has the right to write. It stops no write, which is up to the
    /// transaction's being read-only, but makes that refusal a `forbidden`.
    #[must_use]
    pub fn may_write(self, may_write: bool) -> Self {
        Self { may_write, ..self }
    }

    /// The context of the transaction's part number `index`, with random numbers of its own.
    pub fn branch(&self, index: u64) -> Self {
        self.with_seed(self.derive_seed(index))
    }

    /// What `txn.now()` returns.
    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    /// The seed of `math.random`.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    pub(crate) fn derive_seed(&self, label: impl Hash) -> u64 {
        FixedState::with_seed(self.seed).hash_one(label)
    }

    pub(crate) fn with_seed(&self, seed: u64) -> Self {
        Self { seed, ..self.clone() }
    }
}
