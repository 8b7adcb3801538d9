//! Reads that give an ETag, and writes that apply only if a key is as expected.

use serde::Serialize;
use serde::de::DeserializeOwned;
use tinedb_proto::{Action, Reply, to_value};

use crate::client::ask;
use crate::results::decode;
use crate::{Client, Error, Precondition, Result, Text, Value};

impl Client {
    /// The value of `key` and its ETag, if it is there. HTTP gives the same ETag.
    pub async fn get_with_etag<T: DeserializeOwned>(
        &self,
        key: impl Into<Text>,
    ) -> Result<Option<(T, Text)>> {
        ask!(self, Action::GetWithETag { key: key.into() }, Reply::ValueWithETag(found) => {
            found.map(|(value, etag)| Ok((decode(&value)?, etag))).transpose()
        })
    }

    /// Stores `value` under `key` if `precondition` holds, or fails with `precondition_failed`.
    pub async fn put_if(
        &self,
        key: impl Into<Text>,
        value: impl Serialize,
        precondition: Precondition,
    ) -> Result<()> {
        let value = to_value(&value).map_err(Error::encode)?;
        self.write_if(key.into(), Some(value), precondition).await
    }

    /// Removes `key` if `precondition` holds, or fails with `precondition_failed`.
    pub async fn delete_if(&self, key: impl Into<Text>, precondition: Precondition) -> Result<()> {
        self.write_if(key.into(), None, precondition).await
    }

    async fn write_if(
        &self,
        key: Text,
        value: Option<Value>,
        precondition: Precondition,
    ) -> Result<()> {
        let write = Action::WriteIf { key, value, precondition: precondition.into() };
        ask!(self, write, Reply::Done => Ok(()))
    }
}
