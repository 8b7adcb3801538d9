//! The calls that need no open transaction.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tinedb_proto::{Action, Reply, to_value};

use crate::dispatch::Dispatcher;
use crate::results::decode;
use crate::scan::Source;
use crate::{Committed, Config, Error, ModuleInfo, Ops, Options, Result, Scan, Scanner};
use crate::{Loaded, Text, Tuning, TuningSetting};

/// A connection to a server. Clones share it, and calls made at the same time are pipelined on it
/// and may run in any order.
#[derive(Clone)]
pub struct Client {
    pub(crate) dispatcher: Arc<Dispatcher>,
    pub(crate) config: Config,
}

/// Sends an action, and takes its reply, and perhaps its notes, apart with a pattern.
macro_rules! ask {
    ($client:expr, $action:expr, $reply:pat => $result:expr) => {
        ask!($client, $action, $reply, _ => $result)
    };
    ($client:expr, $action:expr, $reply:pat, $notes:pat => $result:expr) => {
        match $client.send($action).await?.into_parts() {
            ($reply, $notes) => $result,
            _ => Err(Error::wrong_reply()),
        }
    };
}
pub(crate) use ask;

impl Client {
    /// Connects to a URL such as `http://127.0.0.1:7070` or `https://db.example:7070`, with
    /// the default [`Config`].
    pub async fn connect(url: impl AsRef<str>) -> Result<Self> {
        Self::connect_with(url, Config::default()).await
    }

    /// Connects with these settings. Unlike later calls, this tries only once.
    pub async fn connect_with(url: impl AsRef<str>, config: Config) -> Result<Self> {
        Ok(Self { dispatcher: Dispatcher::connect(url.as_ref(), &config).await?.into(), config })
    }

    /// A clone, on the same connection, whose calls have another time-out.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { config: self.config.clone().timeout(timeout), ..self.clone() }
    }

    /// The value of `key`, if it is there.
    pub async fn get<T: DeserializeOwned>(&self, key: impl Into<Text>) -> Result<Option<T>> {
        let get = Action::Get { key: key.into() };
        ask!(self, get, Reply::Value(value) => value.as_ref().map(decode).transpose())
    }

    /// Stores `value` under `key`.
    pub async fn put(&self, key: impl Into<Text>, value: impl Serialize) -> Result<()> {
        let value = to_value(&value).map_err(Error::encode)?;
        ask!(self, Action::Put { key: key.into(), value }, Reply::Done => Ok(()))
    }

    /// Removes `key`, if it is there.
    pub async fn delete(&self, key: impl Into<Text>) -> Result<()> {
        ask!(self, Action::Delete { key: key.into() }, Reply::Done => Ok(()))
    }

    /// Adds `by` to the integer under `key`, which counts as 0 if absent, and returns the sum.
    pub async fn add(&self, key: impl Into<Text>, by: i64) -> Result<i64> {
        self.run(Ops::new().add(key, by)).await?.results.get(0)
    }

    /// Walks a range. Each page comes from a snapshot of its own; for one snapshot throughout, use
    /// [`Transaction::scan`](crate::Transaction::scan).
    pub fn scan<T: DeserializeOwned>(&self, scan: Scan) -> Scanner<T> {
        Scanner::new(Source::Store(self.clone()), scan)
    }

    /// Runs `ops` as one transaction. The server retries it, so it never fails with `conflict`.
    pub async fn run(&self, ops: Ops) -> Result<Committed> {
        self.run_with(Options::default(), ops).await
    }

    /// As [`run`](Self::run), with an ordering or a time limit, or as a dry run.
    pub async fn run_with(&self, options: Options, ops: Ops) -> Result<Committed> {
        let txn = Action::Txn { ops: ops.finish()?, options };
        Committed::of(self.send(txn).await?).ok_or_else(Error::wrong_reply)
    }

    /// Runs the stored `function`, named `module.name`, as one transaction. `args` is a tuple, a
    /// list or `()`.
    pub async fn call<T: DeserializeOwned>(
        &self,
        function: impl Into<Text>,
        args: impl Serialize,
    ) -> Result<T> {
        self.run(Ops::new().call(function, args)).await?.results.get(0)
    }

    /// Runs the `main` of the Luau module `source` as one transaction, without storing the module.
    pub async fn eval<T: DeserializeOwned>(
        &self,
        source: impl Into<Text>,
        args: impl Serialize,
    ) -> Result<T> {
        self.run(Ops::new().eval(source, args)).await?.results.get(0)
    }

    /// Stores the Luau `source` as the module `name`, and returns the names of its functions.
    pub async fn put_module(
        &self,
        name: impl Into<Text>,
        source: impl Into<Text>,
    ) -> Result<Vec<Text>> {
        Ok(self.load_module(name, source).await?.functions)
    }

    /// As [`put_module`](Self::put_module), and also returns the server's warnings.
    pub async fn load_module(
        &self,
        name: impl Into<Text>,
        source: impl Into<Text>,
    ) -> Result<Loaded> {
        let put = Action::PutModule { name: name.into(), source: source.into() };
        ask!(self, put, Reply::Functions(functions), notes => {
            Ok(Loaded { functions, warnings: notes.warnings })
        })
    }

    /// The source of the module `name`, or `not_found`.
    pub async fn get_module(&self, name: impl Into<Text>) -> Result<Text> {
        ask!(self, Action::GetModule { name: name.into() }, Reply::Source(source) => Ok(source))
    }

    /// Removes the module `name`.
    pub async fn delete_module(&self, name: impl Into<Text>) -> Result<()> {
        ask!(self, Action::DeleteModule { name: name.into() }, Reply::Done => Ok(()))
    }

    /// The stored modules.
    pub async fn modules(&self) -> Result<Vec<ModuleInfo>> {
        ask!(self, Action::ListModules, Reply::Modules(modules) => Ok(modules))
    }

    /// The tuner's state.
    pub async fn tuning(&self) -> Result<Tuning> {
        ask!(self, Action::GetTuning, Reply::Tuning(tuning) => Ok(tuning))
    }

    /// Restarts the tuner's search or fixes its setting, and returns its new state.
    pub async fn set_tuning(&self, setting: TuningSetting) -> Result<Tuning> {
        ask!(self, Action::SetTuning(setting), Reply::Tuning(tuning) => Ok(tuning))
    }

    pub(crate) async fn send(&self, action: Action) -> Result<Reply> {
        self.dispatcher.send(action, &self.config).await
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Client").field("config", &self.config).finish_non_exhaustive()
    }
}
