//! Valkey, with each batch as one pipeline and each procedure as a loaded Lua function.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{AsyncConnectionConfig, Client, Cmd, Pipeline, cmd};
use tinedb_proto::Value;

use crate::load::request::{Action, Outcome, PAY, ROLLED_BACK, Request};
use crate::load::workload::Data;

pub struct Server {
    client: Client,
    link: MultiplexedConnection,
}

pub struct Connection {
    link: MultiplexedConnection,
    pipeline: Pipeline,
    /// Valkey allows no dot in a function's name.
    names: BTreeMap<&'static str, String>,
}

impl Server {
    pub async fn open(url: &str) -> Result<Self> {
        let client = Client::open(url)?;
        Ok(Self { link: link(&client).await?, client })
    }

    pub async fn load(&mut self, data: &Data, progress: &ProgressBar) -> Result<()> {
        let library = match data.module {
            "bench_bank" => include_str!("../../../peers/valkey/bank.lua"),
            "bench_documents" => include_str!("../../../peers/valkey/documents.lua"),
            "bench_interest" => include_str!("../../../peers/valkey/interest.lua"),
            "bench_keys" => include_str!("../../../peers/valkey/keys.lua"),
            "bench_strings" => include_str!("../../../peers/valkey/strings.lua"),
            _ => bail!("this workload has no form for Valkey"),
        };
        let link = &mut self.link;
        cmd("FUNCTION").arg(&["LOAD", "REPLACE", library]).exec_async(link).await?;
        let marker = format!("bench:loaded:{}", data.module);
        let shape: Vec<u32> = cmd("LRANGE").arg(&marker).arg(0).arg(-1).query_async(link).await?;
        if !shape.is_empty() {
            return data.check_shape(&shape);
        }
        for first in (0..data.pieces).step_by(data.batch as usize) {
            progress.set_position(first.into());
            call(data, "load", &data.batch_from(first).0).exec_async(link).await?;
        }
        Ok(cmd("RPUSH").arg(&marker).arg(&data.shape).exec_async(link).await?)
    }

    pub async fn connect(&self) -> Result<Connection> {
        let link = link(&self.client).await?;
        Ok(Connection { link, pipeline: Pipeline::new(), names: BTreeMap::new() })
    }

    pub async fn check(&mut self, data: &Data) -> Result<Vec<String>> {
        Ok(call(data, "check", &data.shape).query_async(&mut self.link).await?)
    }
}

async fn link(client: &Client) -> Result<MultiplexedConnection> {
    let config =
        AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
    let link = client.get_multiplexed_async_connection_with_config(&config).await;
    link.context("cannot connect to Valkey")
}

fn call(data: &Data, function: &str, args: &[u32]) -> Cmd {
    let mut command = cmd("FCALL");
    command.arg(format!("{}_{function}", data.module)).arg(0).arg(args);
    command
}

impl Connection {
    pub async fn exchange(&mut self, batch: &[Request], outcomes: &mut Vec<Outcome>) -> Result<()> {
        self.pipeline.clear();
        for request in batch {
            let command = self.encode(&request.action)?;
            self.pipeline.add_command(command);
        }
        for reply in self.link.req_packed_commands(&self.pipeline, 0, batch.len()).await? {
            outcomes.push(match reply {
                redis::Value::Nil | redis::Value::Okay => Outcome::plain(Value::Null),
                redis::Value::Int(number) => Outcome::plain(number.into()),
                redis::Value::BulkString(text) if text == ROLLED_BACK.as_bytes() => {
                    Outcome::RolledBack
                }
                redis::Value::BulkString(text) => {
                    let text = str::from_utf8(&text)?;
                    Outcome::plain(text.parse().map_or_else(|_| text.into(), Value::Int))
                }
                other => bail!("Valkey answered {other:?}"),
            });
        }
        Ok(())
    }

    fn encode(&mut self, action: &Action) -> Result<Cmd> {
        let mut command = Cmd::with_capacity(6, 64);
        match action {
            Action::Get(key) => _ = command.arg("GET").arg(key.as_str()),
            Action::Put(key, value) => _ = command.arg("SET").arg(key.as_str()).arg(value),
            Action::Pay { from, to, amount } => {
                let args = [from.clone().into(), to.clone().into(), (*amount).into()];
                self.encode_call(PAY, &args, &mut command)?;
            }
            Action::Call { function, args } => self.encode_call(function, args, &mut command)?,
        }
        Ok(command)
    }

    /// The strings that lead the arguments are the function's keys.
    fn encode_call(&mut self, function: &'static str, args: &[Value], out: &mut Cmd) -> Result<()> {
        let name = self.names.entry(function).or_insert_with(|| function.replace('.', "_"));
        out.arg("FCALL").arg(&*name).arg(args.iter().map_while(Value::as_str).count());
        for arg in args {
            match arg {
                Value::String(key) => out.arg(key.as_str()),
                Value::Int(number) => out.arg(number),
                _ => bail!("{function} has no form for Valkey"),
            };
        }
        Ok(())
    }
}
