//! Sandboxed Luau procedures for tinedb.
//!
//! A [`Runtime`] compiles source into a [`Module`] and calls its functions inside a transaction of
//! [`tinedb_stm`]. The engine may run any call or future again, so a run depends on nothing but its
//! arguments, its [`Context`] and what it reads.
//!
//! ```
//! # use std::sync::Arc;
//! # use tinedb_proto::Value;
//! # use tinedb_script::{Config, Context, Detacher, Module, Runtime};
//! # use tinedb_stm::{Error, Result, Store, Txn};
//! # struct NoDetaching;
//! # impl Detacher for NoDetaching {
//! #     fn detach(&self, _: &mut Txn<Value>, _: &Context, _: &Module, _: &str, _: &[Value]) -> Result<String> {
//! #         Err(Error::abort("no detached futures here"))
//! #     }
//! #     fn join(&self, _: &mut Txn<Value>, _: &Context, _: &str) -> Result<Value> {
//! #         Err(Error::abort("no detached futures here"))
//! #     }
//! # }
//! let runtime = Runtime::new(Config::default());
//! let module = runtime.compile("visits", "return { count = function(page) return kv.add(page, 1) end }")?;
//! let context = Context::new(0, 0, Arc::new(NoDetaching));
//! let count = Store::new().transact(|txn| runtime.call(txn, &context, &module, "count", &["home".into()]))?;
//! assert_eq!(count, Value::Int(1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A call goes from `runtime` to `pool`, which takes an idle `vm` of this thread. That makes a fresh
//! instance of the module and runs the function, which sees two things: `sandbox`, the standard
//! library cut down and guarded, and `api`, with `kv`, `txn`, `require` and the rest. Their callbacks
//! share the state in `run`, are paced by `meter`, and move values through `convert`. Beneath all
//! of them is `luau`, the only unsafe code.
//!
//! Imports run one way, but for a fork, which `api` hands back to `pool` as a new run:
//!
//! ```text
//! runtime → loading → pool → vm → sandbox → api → convert → run → module → luau
//! ```

mod api;
mod compiling;
mod config;
mod context;
mod convert;
mod keys;
mod loading;
mod luau;
mod meter;
mod module;
mod output;
mod parcel;
mod pool;
mod review;
mod rules;
mod run;
mod runtime;
mod sandbox;
mod transaction;
mod user_keys;
mod vm;

pub use config::{Config, Heap};
pub use context::{Context, Detacher};
pub use module::Module;
pub use output::Output;
pub use rules::{add, to_proto_error, user_range, write_forbidden};
pub use runtime::Runtime;
pub use user_keys::{UserKeys, UserScan};
