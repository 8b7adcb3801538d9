//! Transactions whose logic runs in the client, from `begin` to `commit`.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tinedb_proto::{Action, Reply};
use tokio::sync::Mutex;

use crate::backoff::Backoff;
use crate::client::ask;
use crate::scan::Source;
use crate::{Client, Commit, Error, ErrorCode, Item, Ops, Options, Result, Results, Scan, Scanner};
use crate::{Text, Value};

/// Reads and writes inside a transaction. Clones share it, and their calls take turns.
///
/// After a call fails in the server or the network, every later one and the commit fail the same
/// way; [`Ops::try_ops`] is the way to survive an error.
#[derive(Clone, Debug)]
pub struct Transaction(Arc<Session>);

#[derive(Debug)]
struct Session {
    client: Client,
    id: Text,
    /// Why the transaction may not go on. Held for the whole of each call.
    ended: Mutex<Option<Error>>,
}

/// A [`Transaction`] that has yet to be committed. Dropping it rolls it back.
#[derive(Debug)]
#[must_use = "dropping a transaction rolls it back"]
pub struct OpenTransaction {
    transaction: Transaction,
    /// Whether the server is known to hold the transaction no longer.
    released: bool,
}

impl Client {
    /// Opens a transaction.
    pub async fn begin(&self) -> Result<OpenTransaction> {
        self.begin_with(Options::default()).await
    }

    /// As [`begin`](Self::begin), with an ordering or a time limit.
    pub async fn begin_with(&self, options: Options) -> Result<OpenTransaction> {
        self.open(Action::Begin(options)).await
    }

    /// Opens a transaction for an import or an export. The server gives it far more time than
    /// others, and in return it can only scan, put, delete, and read and store modules.
    pub async fn begin_bulk(&self, read_only: bool) -> Result<OpenTransaction> {
        self.open(Action::BeginBulk { read_only }).await
    }

    async fn open(&self, begin: Action) -> Result<OpenTransaction> {
        let id = ask!(self, begin, Reply::Begun(id) => Ok(id))?;
        let session = Session { client: self.clone(), id, ended: Mutex::default() };
        Ok(OpenTransaction { transaction: Transaction(session.into()), released: false })
    }

    /// Runs `body` in a transaction and commits it, or rolls it back if `body` fails.
    ///
    /// After a conflict, or a broken connection that left nothing committed, `body` runs again in a
    /// new transaction, so it should have no other effects. No new attempt starts once
    /// [`Config::timeout`](crate::Config::timeout) has passed.
    pub async fn transact<T, F>(&self, body: impl FnMut(Transaction) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.transact_with(Options::default(), body).await
    }

    /// As [`transact`](Self::transact), with an ordering or a time limit.
    pub async fn transact_with<T, F>(
        &self,
        options: Options,
        mut body: impl FnMut(Transaction) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let (started, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            let open = self.begin_with(options).await?;
            let error = match body(open.transaction.clone()).await {
                Ok(value) => match open.commit().await {
                    Ok(_) => return Ok(value),
                    Err(error) => error,
                },
                Err(error) => {
                    drop(open);
                    error
                }
            };
            let may_pass =
                error.code() == Some(ErrorCode::Conflict) || matches!(error, Error::Disconnected);
            if !may_pass || started.elapsed() >= self.config.timeout {
                return Err(error);
            }
            backoff.pause().await;
        }
    }
}

impl Transaction {
    /// The value of `key`, if it is there.
    pub async fn get<T: DeserializeOwned>(&self, key: impl Into<Text>) -> Result<Option<T>> {
        self.run(Ops::new().get(key)).await?.get(0)
    }

    /// Stores `value` under `key`.
    pub async fn put(&self, key: impl Into<Text>, value: impl Serialize) -> Result<()> {
        self.run(Ops::new().put(key, value)).await.map(drop)
    }

    /// Removes `key`, if it is there.
    pub async fn delete(&self, key: impl Into<Text>) -> Result<()> {
        self.run(Ops::new().delete(key)).await.map(drop)
    }

    /// Adds `by` to the integer under `key`, which counts as 0 if absent, and returns the sum.
    pub async fn add(&self, key: impl Into<Text>, by: i64) -> Result<i64> {
        self.run(Ops::new().add(key, by)).await?.get(0)
    }

    /// Walks a range of this transaction's snapshot.
    pub fn scan<T: DeserializeOwned>(&self, scan: Scan) -> Scanner<T> {
        Scanner::new(Source::Transaction(self.clone()), scan)
    }

    /// Runs the stored `function`, named `module.name`. `args` is a tuple, a list or `()`.
    pub async fn call<T: DeserializeOwned>(
        &self,
        function: impl Into<Text>,
        args: impl Serialize,
    ) -> Result<T> {
        self.run(Ops::new().call(function, args)).await?.get(0)
    }

    /// Runs `ops` in one request. A future forked here may be joined in a later one.
    pub async fn run(&self, ops: Ops) -> Result<Results> {
        let ops = ops.finish()?;
        ask!(self, |id| Action::Ops { id, ops }, Reply::Results(results), notes => {
            Ok(Results(results, notes.output))
        })
    }

    /// The name and the source of each module in this transaction's snapshot.
    pub async fn module_sources(&self) -> Result<Vec<Item<Text>>> {
        let (mut modules, mut rest) = (Vec::new(), Some(Text::from("")));
        while let Some(start) = rest {
            let page =
                ask!(self, |id| Action::ReadModules { id, start }, Reply::Page(it) => Ok(it))?;
            for Item { key, value } in page.items {
                let Value::String(value) = value else { return Err(Error::wrong_reply()) };
                modules.push(Item { key, value });
            }
            rest = page.next;
        }
        Ok(modules)
    }

    /// As [`Client::put_module`], in a transaction from [`Client::begin_bulk`].
    pub async fn put_module(
        &self,
        name: impl Into<Text>,
        source: impl Into<Text>,
    ) -> Result<Vec<Text>> {
        let (name, source) = (name.into(), source.into());
        ask!(self, |id| Action::WriteModule { id, name, source }, Reply::Functions(it) => Ok(it))
    }

    pub(crate) async fn send(&self, action: impl FnOnce(Text) -> Action) -> Result<Reply> {
        let mut ended = self.0.ended.lock().await;
        if let Some(error) = &*ended {
            return Err(error.clone());
        }
        // If this future is dropped, nobody knows whether the request ran, so nothing may follow.
        *ended = Some(Error::Abandoned);
        let action = action(self.0.id.clone());
        let is_last = matches!(action, Action::Commit { .. });
        let reply = self.0.client.send(action).await;
        if !is_last {
            *ended = reply.as_ref().err().cloned();
        }
        reply
    }

    async fn roll_back(&self) -> Result<()> {
        let Session { client, id, ended } = &*self.0;
        ended.lock().await.get_or_insert(Error::Abandoned);
        match client.send(Action::Rollback { id: id.clone() }).await {
            Err(error) if error.code() != Some(ErrorCode::TxnExpired) => Err(error),
            _ => Ok(()),
        }
    }
}

impl OpenTransaction {
    /// Commits, or fails with `conflict` if another transaction changed what this one read.
    pub async fn commit(mut self) -> Result<Commit> {
        let commit = ask!(self, |id| Action::Commit { id }, Reply::Committed(it) => Ok(it))?;
        self.released = true;
        Ok(commit)
    }

    /// Undoes the transaction, and waits until the server has let go of it.
    pub async fn rollback(mut self) -> Result<()> {
        let outcome = self.roll_back().await;
        self.released = true;
        outcome
    }
}

impl Deref for OpenTransaction {
    type Target = Transaction;

    fn deref(&self) -> &Transaction {
        &self.transaction
    }
}

impl Drop for OpenTransaction {
    fn drop(&mut self) {
        // Only a courtesy: nothing can commit it now, and the server expires what is left idle.
        if !self.released
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let transaction = self.transaction.clone();
            runtime.spawn(async move { transaction.roll_back().await });
        }
    }
}
