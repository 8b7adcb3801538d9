//! Requests through the Rust client.

use anyhow::Result;
use futures_util::future::join_all;
use tinedb_client::{Client, Error, Ops};
use tinedb_proto::{Options, Value};

use super::ledger::Ledger;
use super::tinedb::{operations, outcome_of};
use crate::load::request::{Action, Outcome, Request};

pub struct Connection {
    client: Client,
    options: Options,
    /// Under `--exactly-once`, one for each place in a batch.
    ledgers: Option<Vec<Ledger>>,
}

impl Connection {
    pub fn new(client: Client, options: Options, exactly_once: bool) -> Self {
        Self { client, options, ledgers: exactly_once.then(Vec::new) }
    }

    pub async fn exchange(&mut self, batch: &[Request], outcomes: &mut Vec<Outcome>) -> Result<()> {
        if let Some(ledgers) = &mut self.ledgers {
            ledgers.resize_with(ledgers.len().max(batch.len()), Ledger::new);
        }
        let mut ledgers = self.ledgers.iter_mut().flatten();
        let calls =
            batch.iter().map(|request| send(&self.client, self.options, request, ledgers.next()));
        for answer in join_all(calls).await {
            outcomes.push(match answer {
                Ok(outcome) => outcome,
                Err(Error::Server(error)) => outcome_of(error)?,
                Err(error @ (Error::OutcomeUnknown(_) | Error::Timeout(_))) => {
                    Outcome::Failed(error.to_string())
                }
                Err(error) => return Err(error.into()),
            });
        }
        Ok(())
    }

    pub async fn close(self) -> Result<Vec<String>> {
        let mut broken = Vec::new();
        for ledger in self.ledgers.into_iter().flatten() {
            broken.extend(ledger.close(&self.client).await?);
        }
        Ok(broken)
    }
}

async fn send(
    client: &Client,
    options: Options,
    request: &Request,
    ledger: Option<&mut Ledger>,
) -> Result<Outcome, Error> {
    let mut ledger = ledger.filter(|_| !request.is_read_only);
    let mut ops: Ops = match (&request.action, &ledger) {
        (Action::Get(key), _) => {
            let value: Option<i64> = client.get(key).await?;
            return Ok(Outcome::plain(value.map_or(Value::Null, Value::from)));
        }
        (Action::Put(key, value), None) => {
            client.put(key, value).await?;
            return Ok(Outcome::plain(Value::Null));
        }
        (action, _) => operations(action).into_iter().collect(),
    };
    if let Some(ledger) = &ledger {
        ops = ledger.enter(ops);
    }
    let answer = client.run_with(options.read_only(request.is_read_only), ops).await;
    if let Some(ledger) = &mut ledger {
        ledger.note(&answer);
    }
    let committed = answer?;
    let result = committed.results.values().first().cloned();
    Ok(Outcome::Committed(result.unwrap_or_default(), committed.stats))
}
