//! Deadlines, patches and whole ranges, alone or in an open transaction.

use serde::Serialize;
use tinedb_proto::{Action, Reply, to_value};

use crate::client::ask;
use crate::{Client, Error, Expiry, Ops, Precondition, Result, Scan, Text, Transaction};

impl Client {
    /// Stores `value` under `key`, with a deadline as `expiry` says.
    pub async fn put_expiring(
        &self,
        key: impl Into<Text>,
        value: impl Serialize,
        expiry: Expiry,
    ) -> Result<()> {
        ask!(self, put(key, value, expiry, None)?, Reply::Done => Ok(()))
    }

    /// As [`put_expiring`](Self::put_expiring) if `precondition` holds, or fails with
    /// `precondition_failed`.
    pub async fn put_expiring_if(
        &self,
        key: impl Into<Text>,
        value: impl Serialize,
        expiry: Expiry,
        precondition: Precondition,
    ) -> Result<()> {
        ask!(self, put(key, value, expiry, Some(precondition))?, Reply::Done => Ok(()))
    }

    /// Sets the deadline of `key`, or removes it with [`Expiry::Never`]. Says whether the key exists.
    pub async fn expire(&self, key: impl Into<Text>, expiry: Expiry) -> Result<bool> {
        self.run(Ops::new().expire(key, expiry)).await?.results.get(0)
    }

    /// The deadline of `key` in Unix milliseconds, if the key is there and has one.
    pub async fn expiry(&self, key: impl Into<Text>) -> Result<Option<u64>> {
        self.run(Ops::new().expiry(key)).await?.results.get(0)
    }

    /// Merges `patch` into the value of `key`, as RFC 7396 says: a null member removes that member.
    pub async fn patch(&self, key: impl Into<Text>, patch: impl Serialize) -> Result<()> {
        ask!(self, merge(key, patch, None)?, Reply::Done => Ok(()))
    }

    /// As [`patch`](Self::patch) if `precondition` holds, or fails with `precondition_failed`.
    pub async fn patch_if(
        &self,
        key: impl Into<Text>,
        patch: impl Serialize,
        precondition: Precondition,
    ) -> Result<()> {
        ask!(self, merge(key, patch, Some(precondition))?, Reply::Done => Ok(()))
    }

    /// How many keys `range` holds.
    pub async fn count(&self, range: Scan) -> Result<u64> {
        self.run(Ops::new().count(range)).await?.results.get(0)
    }

    /// Removes the keys of `range`, which needs at least one bound, and says how many there were.
    pub async fn delete_range(&self, range: Scan) -> Result<u64> {
        self.run(Ops::new().delete_range(range)).await?.results.get(0)
    }
}

impl Transaction {
    /// As [`Client::put_expiring`]. A TTL counts from this call, not from the commit.
    pub async fn put_expiring(
        &self,
        key: impl Into<Text>,
        value: impl Serialize,
        expiry: Expiry,
    ) -> Result<()> {
        self.run(Ops::new().put_expiring(key, value, expiry)).await.map(drop)
    }

    /// As [`Client::expire`].
    pub async fn expire(&self, key: impl Into<Text>, expiry: Expiry) -> Result<bool> {
        self.run(Ops::new().expire(key, expiry)).await?.get(0)
    }

    /// As [`Client::expiry`].
    pub async fn expiry(&self, key: impl Into<Text>) -> Result<Option<u64>> {
        self.run(Ops::new().expiry(key)).await?.get(0)
    }

    /// As [`Client::patch`].
    pub async fn patch(&self, key: impl Into<Text>, patch: impl Serialize) -> Result<()> {
        self.run(Ops::new().patch(key, patch)).await.map(drop)
    }

    /// As [`Client::count`].
    pub async fn count(&self, range: Scan) -> Result<u64> {
        self.run(Ops::new().count(range)).await?.get(0)
    }

    /// As [`Client::delete_range`].
    pub async fn delete_range(&self, range: Scan) -> Result<u64> {
        self.run(Ops::new().delete_range(range)).await?.get(0)
    }
}

pub(crate) fn put(
    key: impl Into<Text>,
    value: impl Serialize,
    expiry: Expiry,
    precondition: Option<Precondition>,
) -> Result<Action> {
    let (key, value) = (key.into(), to_value(&value).map_err(Error::encode)?);
    Ok(Action::PutExpiring { key, value, expiry, precondition: precondition.map(Box::new) })
}

fn merge(
    key: impl Into<Text>,
    patch: impl Serialize,
    precondition: Option<Precondition>,
) -> Result<Action> {
    let (key, patch) = (key.into(), to_value(&patch).map_err(Error::encode)?);
    Ok(Action::Patch { key, patch, precondition: precondition.map(Box::new) })
}
