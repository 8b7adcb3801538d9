//! Requests through the Rust client.

use anyhow::Result;
use tinedb_client::{Answer, Client, Error, Ops, Pipeline};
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
        let mut pipeline = Pipeline::new();
        for (place, request) in batch.iter().enumerate() {
            enqueue(&mut pipeline, self.options, request, self.ledger(place, request));
        }
        let answers = self.client.pipeline(pipeline).await;
        for (place, (request, answer)) in batch.iter().zip(answers).enumerate() {
            outcomes.push(match interpret(request, answer, self.ledger(place, request)) {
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

    fn ledger(&mut self, place: usize, request: &Request) -> Option<&mut Ledger> {
        self.ledgers.as_mut().filter(|_| !request.is_read_only).map(|ledgers| &mut ledgers[place])
    }
}

fn enqueue(
    pipeline: &mut Pipeline,
    options: Options,
    request: &Request,
    ledger: Option<&mut Ledger>,
) {
    let mut ops: Ops = match (&request.action, &ledger) {
        (Action::Get(key), _) => return pipeline.get(key),
        (Action::Put(key, value), None) => return pipeline.put(key, value),
        (action, _) => operations(action).into_iter().collect(),
    };
    if let Some(ledger) = ledger {
        ops = ledger.enter(ops);
    }
    pipeline.run_with(options.read_only(request.is_read_only), ops);
}

fn interpret(
    request: &Request,
    answer: Result<Answer, Error>,
    ledger: Option<&mut Ledger>,
) -> Result<Outcome, Error> {
    let answer = match (&request.action, &ledger) {
        (Action::Get(_), _) => return Ok(Outcome::plain(answer?.value()?.unwrap_or_default())),
        (Action::Put(..), None) => return answer.map(|_| Outcome::plain(Value::Null)),
        _ => answer.and_then(Answer::committed),
    };
    if let Some(ledger) = ledger {
        ledger.note(&answer);
    }
    let committed = answer?;
    let result = committed.results.values().first().cloned();
    Ok(Outcome::Committed(result.unwrap_or_default(), committed.stats))
}
