//! PostgreSQL, with each transaction as one prepared call of a stored function, at SERIALIZABLE.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use tinedb_proto::{Stats, Value};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Config, NoTls, Statement};

use crate::load::request::{Action, Outcome, Request};
use crate::load::workload::Data;

/// A sequential scan, which the planner prefers for a small table, would lock all of that table.
const SERIALIZABLE: &str = "-c default_transaction_isolation=serializable -c enable_seqscan=off";
const RETRIED: [SqlState; 3] = [
    SqlState::T_R_SERIALIZATION_FAILURE,
    SqlState::T_R_DEADLOCK_DETECTED,
    SqlState::UNIQUE_VIOLATION,
];

pub struct Server {
    config: Config,
    client: Client,
}

/// Readers have a session of their own, so that they are READ ONLY without a further statement.
pub struct Connection {
    writer: Client,
    reader: Client,
    statements: BTreeMap<&'static str, Statement>,
}

impl Server {
    pub async fn open(url: &str) -> Result<Self> {
        let config = url.parse()?;
        Ok(Self { client: session(&config, "").await?, config })
    }

    pub async fn load(&mut self, data: &Data, progress: &ProgressBar) -> Result<()> {
        let schema = match data.module {
            "bench_bank" => include_str!("../../../peers/postgres/bank.sql"),
            "bench_tpcc" => include_str!("../../../peers/postgres/tpcc.sql"),
            _ => bail!("this workload has no form for PostgreSQL"),
        };
        let module = data.module;
        if let Ok(row) = self.client.query_one(&format!("TABLE {module}.loaded"), &[]).await {
            let shape = row.try_get::<_, Vec<i32>>(0)?.into_iter().map(i32::cast_unsigned);
            return data.check_shape(&shape.collect::<Vec<_>>());
        }
        let transaction = self.client.transaction().await?;
        transaction.batch_execute(schema).await?;
        for first in (0..data.pieces).step_by(data.batch as usize) {
            progress.set_position(first.into());
            let args = list(&data.batch_from(first).0);
            transaction.batch_execute(&format!("SELECT {module}.load({args})")).await?;
        }
        let marker = format!("CREATE TABLE {module}.loaded AS SELECT ARRAY[{}]", list(&data.shape));
        transaction.batch_execute(&marker).await?;
        transaction.commit().await?;
        Ok(self.client.batch_execute("VACUUM ANALYZE").await?)
    }

    pub async fn connect(&self) -> Result<Connection> {
        let read_only = format!("{SERIALIZABLE} -c default_transaction_read_only=on");
        Ok(Connection {
            writer: session(&self.config, SERIALIZABLE).await?,
            reader: session(&self.config, &read_only).await?,
            statements: BTreeMap::new(),
        })
    }

    pub async fn check(&mut self, data: &Data) -> Result<Vec<String>> {
        let check = format!("SELECT {}.check({})", data.module, list(&data.shape));
        let rows = self.client.query(&check, &[]).await?;
        Ok(rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?)
    }
}

async fn session(config: &Config, options: &str) -> Result<Client> {
    let connected = config.clone().options(options).connect(NoTls).await;
    let (client, connection) = connected.context("cannot connect to PostgreSQL")?;
    tokio::spawn(connection);
    Ok(client)
}

fn list(numbers: &[u32]) -> String {
    numbers.iter().map(u32::to_string).collect::<Vec<_>>().join(", ")
}

impl Connection {
    pub async fn exchange(&mut self, batch: &[Request], outcomes: &mut Vec<Outcome>) -> Result<()> {
        ensure!(batch.len() == 1, "--pipeline is not available for PostgreSQL");
        let Request { action: Action::Call { function, args }, is_read_only, .. } = &batch[0]
        else {
            bail!("this workload has no form for PostgreSQL");
        };
        let client = if *is_read_only { &self.reader } else { &self.writer };
        let statement = match self.statements.entry(function) {
            Entry::Occupied(prepared) => prepared.into_mut(),
            Entry::Vacant(place) => place.insert(prepare(client, function, args.len()).await?),
        };
        let args = args.iter().map(parameter).collect::<Option<Vec<_>>>();
        let args = args.with_context(|| format!("{function} has no form for PostgreSQL"))?;
        let args: Vec<_> = args.iter().map(|arg| &**arg as &(dyn ToSql + Sync)).collect();

        let mut attempts = 1;
        outcomes.push(loop {
            match client.query_one(&*statement, &args).await {
                Ok(row) => {
                    let result = row.try_get::<_, i64>(0).map_or(Value::Null, Value::from);
                    break Outcome::Committed(result, Stats::new(attempts, 0, 0));
                }
                Err(error) => match error.code() {
                    Some(code) if RETRIED.contains(code) => attempts += 1,
                    Some(&SqlState::RAISE_EXCEPTION) => break Outcome::RolledBack,
                    _ => return Err(error).context("PostgreSQL refused a request"),
                },
            }
        });
        Ok(())
    }
}

async fn prepare(client: &Client, function: &str, arity: usize) -> Result<Statement> {
    let places: Vec<_> = (1..=arity).map(|place| format!("${place}")).collect();
    let prepared =
        client.prepare(&format!("SELECT * FROM {function}({})", places.join(", "))).await;
    prepared.with_context(|| format!("{function} has no form for PostgreSQL"))
}

fn parameter(value: &Value) -> Option<Box<dyn ToSql + Send + Sync>> {
    let integer = |value: &Value| i32::try_from(value.as_i64()?).ok();
    Some(match value.as_array() {
        Some(values) => Box::new(values.iter().map(integer).collect::<Option<Vec<_>>>()?),
        None => Box::new(integer(value)?),
    })
}
