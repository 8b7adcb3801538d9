//! Shows that every acknowledged transaction took effect exactly once.
//!
//! A ledger is a counter in the store, to which one series of transactions each add 1. Every reply
//! carries the new count, so a lost commit and a repeated one cannot hide each other.

use tinedb_client::{Client, Committed, Error, Ops, Result, Text, Value};

pub struct Ledger {
    key: Text,
    acknowledged: i64,
    /// Transactions whose outcome the client never learned. Each may count or not.
    in_doubt: i64,
    first_mismatch: Option<String>,
}

impl Ledger {
    pub fn new() -> Self {
        // Not fastrand, whose seeds may be equal in two containers that start together.
        let id = getrandom::u64().expect("the operating system has a source of randomness");
        let key = format!("bench:ledger:{id:016x}").into();
        Self { key, acknowledged: 0, in_doubt: 0, first_mismatch: None }
    }

    pub fn enter(&self, ops: Ops) -> Ops {
        ops.add(&self.key, 1)
    }

    pub fn note(&mut self, answer: &Result<Committed>) {
        match answer {
            Ok(committed) => {
                self.acknowledged += 1;
                self.compare(committed.results.values().last().and_then(Value::as_i64));
            }
            Err(Error::OutcomeUnknown(_)) => self.in_doubt += 1,
            Err(_) => {}
        }
    }

    /// Compares the counts a last time. The key stays only if they ever differed.
    pub async fn close(mut self, client: &Client) -> Result<Option<String>> {
        self.compare(client.get(&self.key).await?);
        if self.first_mismatch.is_none() {
            client.delete(&self.key).await?;
        }
        Ok(self.first_mismatch)
    }

    fn compare(&mut self, applied: Option<i64>) {
        let (applied, Self { key, acknowledged, in_doubt, .. }) = (applied.unwrap_or(0), &*self);
        if !(*acknowledged..=acknowledged + in_doubt).contains(&applied) {
            let fault = if applied < *acknowledged { "lost" } else { "repeated" };
            let mismatch = format!(
                "a commit was {fault}: {key} counts {applied}, with {acknowledged} acknowledged \
                 and {in_doubt} in doubt"
            );
            self.first_mismatch.get_or_insert(mismatch);
        }
    }
}
