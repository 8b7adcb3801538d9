//! The entry to the crate: compile a module, call a procedure.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;
use tinedb_packed::Packed;
use tinedb_proto::{Error, Value};
use tinedb_stm::Txn;

use crate::compiling::Compilations;
use crate::keys::Stored;
use crate::parcel::Parcel;
use crate::run::{Arguments, Call, Caller};
use crate::transaction::Transaction;
use crate::vm::Vm;
use crate::{Config, Context, Module, loading, pool};

const MOST_CACHED_MODULES: usize = 1024;

/// Compiles and runs procedures. Clones share one cache of compiled modules.
#[derive(Clone)]
pub struct Runtime {
    config: Config,
    cache: Arc<RwLock<Cache>>,
    compilations: Arc<Compilations>,
}

impl Runtime {
    /// A runtime with nothing compiled yet.
    pub fn new(config: Config) -> Self {
        Self { config, cache: Arc::default(), compilations: Arc::default() }
    }

    /// Compiles `source` and runs its top-level code once, to learn its functions.
    ///
    /// Unless the module is [cached](Self::cached), this can block for as long as
    /// [`Config::top_level_limit`] and the compiler's time.
    pub fn compile(&self, name: &str, source: &str) -> Result<Module, Error> {
        if let Some(module) = self.cached(name, source) {
            return Ok(module);
        }
        let module = loading::load(name, source, self.config.clone())?;
        self.cache.write().insert(module.clone());
        Ok(module)
    }

    /// As [`compile`](Self::compile), but gives up as soon as `txn` is interrupted.
    #[inline]
    pub fn compile_in(
        &self,
        txn: &mut Txn<Value>,
        name: &str,
        source: &str,
    ) -> tinedb_stm::Result<Module> {
        self.compile_unless(&mut || txn.poll_now(), name, source)
    }

    /// As [`compile`](Self::compile), but gives up as soon as `poll` fails.
    pub fn compile_unless(
        &self,
        poll: &mut dyn FnMut() -> tinedb_stm::Result<()>,
        name: &str,
        source: &str,
    ) -> tinedb_stm::Result<Module> {
        self.compilations.wait_for(self, poll, name, source)
    }

    /// The module, if it was compiled lately.
    pub fn cached(&self, name: &str, source: &str) -> Option<Module> {
        let cache = self.cache.read();
        let module = cache.modules.get(&cache.digest(name, source))?;
        (module.name() == name && module.source() == source).then(|| module.clone())
    }

    /// The names of the module's functions, sorted, given the modules that it requires in `txn`.
    pub fn functions_in(
        &self,
        txn: &mut Txn<impl Stored>,
        context: &Context,
        module: &Module,
    ) -> tinedb_stm::Result<Vec<String>> {
        match module.fixed_functions() {
            Some(functions) => Ok(functions.to_vec()),
            None => pool::with_stack(|| Vm::list_functions(module, Some((txn, context)))),
        }
    }

    /// Runs `module.function(args…)` in `txn`, and gives its first result.
    ///
    /// A failure is a [`tinedb_proto::Error`] inside [`tinedb_stm::Error::Aborted`]. The writes
    /// made before it stay in `txn`, so pass it up to undo them.
    // Inline, so that a program which never calls it does not compile the engine for plain values.
    #[inline]
    pub fn call(
        &self,
        txn: &mut Txn<Value>,
        context: &Context,
        module: &Module,
        function: &str,
        args: &[Value],
    ) -> tinedb_stm::Result<Value> {
        Self::call_in(txn, context, module, function, args)
    }

    /// Like [`call`](Self::call), in a store of packed values. The context is one from
    /// [`Context::for_packed`].
    #[inline]
    pub fn call_packed(
        &self,
        txn: &mut Txn<Packed>,
        context: &Context,
        module: &Module,
        function: &str,
        args: &[Value],
    ) -> tinedb_stm::Result<Value> {
        Self::call_in(txn, context, module, function, args)
    }

    fn call_in(
        txn: &mut dyn Transaction,
        context: &Context,
        module: &Module,
        function: &str,
        args: &[Value],
    ) -> tinedb_stm::Result<Value> {
        if !module.may_have(function) {
            return Err(tinedb_stm::Error::abort(module.lacks(function, module.functions())));
        }
        let arguments = Arguments::Json(args);
        let call = Call { module, context, function, arguments, caller: Caller::Client };
        pool::run(txn, &call).map(Parcel::into_json)
    }
}

/// Modules by the digest of their name and source.
#[derive(Default)]
struct Cache {
    modules: HashMap<u64, Module>,
    size_bytes: usize,
}

impl Cache {
    fn digest(&self, name: &str, source: &str) -> u64 {
        self.modules.hasher().hash_one((name, source))
    }

    fn insert(&mut self, module: Module) {
        // Starting over needs no bookkeeping on a hit, and the modules in use are soon back.
        let most_bytes = module.config().heap.modules_bytes;
        if self.modules.len() >= MOST_CACHED_MODULES || self.size_bytes >= most_bytes {
            self.modules.clear();
            self.size_bytes = 0;
        }
        self.size_bytes += module.size_bytes();
        self.modules.insert(self.digest(module.name(), module.source()), module);
    }
}
