//! A store and a runtime, driven with JSON text.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tinedb_proto::{Error, ErrorCode, Value};
use tinedb_script::{Config, Context, Detacher, Module, Runtime, to_proto_error};
use tinedb_stm::{Committed, Options, Store, Txn};

pub const NOW_MS: u64 = 1_700_000_000_123;

pub fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

/// A module `m` whose `main` has this body. The body starts on line 1, and `M` is the table.
pub fn main_of(body: &str) -> String {
    with_functions("", body)
}

pub fn with_functions(functions: &str, body: &str) -> String {
    format!("local M = {{}} {functions} function M.main(...) {body}\nend return M")
}

pub fn within(limit_ms: u64) -> Options {
    Options::new().deadline(Instant::now() + Duration::from_millis(limit_ms))
}

#[track_caller]
pub fn assert_error(error: &Error, code: ErrorCode, fragment: &str) {
    assert!(
        error.code == code && error.message.contains(fragment),
        "expected {code} with {fragment:?}, got {error}"
    );
}

pub struct Fixture {
    pub store: Store<Value>,
    pub runtime: Runtime,
    pub context: Context,
}

impl Fixture {
    pub fn new() -> Self {
        Self::with(4, |_| {})
    }

    pub fn with(workers: usize, configure: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        config.enable_sleep = true;
        config.top_level_limit = Duration::from_secs(20);
        configure(&mut config);
        let runtime = Runtime::new(config);
        let detacher = Deferred { runtime: runtime.clone(), calls: Mutex::default() };
        Self {
            store: Store::with_workers(workers),
            runtime,
            context: Context::new(NOW_MS, 7, Arc::new(detacher)),
        }
    }

    pub fn put(&self, key: impl AsRef<[u8]>, value: &str) {
        self.store.transact(|txn| txn.put(&key, json(value))).unwrap();
    }

    pub fn get(&self, key: &str) -> String {
        self.store.get(key).unwrap_or_default().to_string()
    }

    pub fn call(
        &self,
        options: &Options,
        source: &str,
        args: &[Value],
    ) -> Result<Committed<Value>, Error> {
        let module = self.runtime.compile("m", source)?;
        let call =
            |txn: &mut Txn<Value>| self.runtime.call(txn, &self.context, &module, "main", args);
        self.store.transact_with(options, call).map_err(|error| to_proto_error(&error))
    }

    /// Runs a module's `main`, and gives its result as JSON text.
    #[track_caller]
    pub fn run(&self, source: &str) -> String {
        match self.call(&within(60_000), source, &[]) {
            Ok(committed) => committed.value.to_string(),
            Err(error) => panic!("{error}\nin {source}"),
        }
    }

    #[track_caller]
    pub fn fail(&self, source: &str) -> Error {
        match self.call(&within(60_000), source, &[]) {
            Ok(committed) => panic!("expected an error, got {}\nin {source}", committed.value),
            Err(error) => error,
        }
    }

    /// Checks the result of each body of `main`.
    #[track_caller]
    pub fn assert_results(&self, cases: &[(&str, &str)]) {
        for (body, expected) in cases {
            assert_eq!(self.run(&main_of(body)), *expected, "in {body}");
        }
    }

    /// Checks that each body of `main` fails with `code` and a message that holds the fragment.
    #[track_caller]
    pub fn assert_errors(&self, code: ErrorCode, cases: &[(&str, &str)]) {
        for (body, fragment) in cases {
            assert_error(&self.fail(&main_of(body)), code, fragment);
        }
    }
}

type Detached = (Context, Module, String, Vec<Value>);

/// Runs a detached function wherever it is joined.
struct Deferred {
    runtime: Runtime,
    calls: Mutex<HashMap<String, Detached>>,
}

impl Detacher for Deferred {
    fn detach(
        &self,
        _: &mut Txn<Value>,
        context: &Context,
        module: &Module,
        function: &str,
        args: &[Value],
    ) -> tinedb_stm::Result<String> {
        let handle = format!("{:016x}", context.seed());
        self.calls.lock().unwrap().insert(
            handle.clone(),
            (context.clone(), module.clone(), function.to_owned(), args.to_vec()),
        );
        Ok(handle)
    }

    fn join(&self, txn: &mut Txn<Value>, _: &Context, handle: &str) -> tinedb_stm::Result<Value> {
        assert_ne!(handle, "panic", "a planted bug");
        let call = self.calls.lock().unwrap().get(handle).cloned();
        let missing =
            || tinedb_stm::Error::abort(Error::new(ErrorCode::NotFound, "no such handle"));
        let (context, module, function, args) = call.ok_or_else(missing)?;
        self.runtime.call(txn, &context, &module, &function, &args)
    }
}
