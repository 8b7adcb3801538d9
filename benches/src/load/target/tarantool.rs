//! Tarantool, over its binary protocol, with each procedure as a global Lua function.
//!
//! A packet is three MessagePack values: the length of the other two, a header and a body. Both of
//! those are maps with numbers as keys.

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use rmp::encode::{self, ByteBuf};
use rmpv::ValueRef;
use rmpv::decode::read_value_ref;
use tinedb_proto::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::load::request::{Action, Outcome, PAY, ROLLED_BACK, Request};
use crate::load::workload::Data;

const GREETING_BYTES: usize = 128;
/// The space that `prelude.lua` makes for gets and puts.
const PLAIN_SPACE: i64 = 1000;

#[derive(Clone, Copy)]
enum Command {
    Select = 1,
    Replace = 3,
    Eval = 8,
    Call = 10,
}

#[derive(Clone, Copy)]
enum Field {
    Command = 0x00,
    Sync = 0x01,
    Space = 0x10,
    Limit = 0x12,
    Key = 0x20,
    Tuple = 0x21,
    Function = 0x22,
    Source = 0x27,
    Data = 0x30,
    Error = 0x31,
}

pub struct Server {
    address: String,
    link: Connection,
}

pub struct Connection {
    stream: BufReader<TcpStream>,
    /// The requests that are yet to be sent. Writing to it cannot fail.
    output: ByteBuf,
    packet: Vec<u8>,
}

impl Server {
    pub async fn open(url: &str) -> Result<Self> {
        let address = url.trim_start_matches("tarantool://").trim_end_matches('/').to_owned();
        Ok(Self { link: Connection::open(&address).await?, address })
    }

    pub async fn load(&mut self, data: &Data, progress: &ProgressBar) -> Result<()> {
        let functions = match data.module {
            "bench_bank" => include_str!("../../../peers/tarantool/bank.lua"),
            "bench_documents" => include_str!("../../../peers/tarantool/documents.lua"),
            "bench_interest" => include_str!("../../../peers/tarantool/interest.lua"),
            "bench_keys" => include_str!("../../../peers/tarantool/keys.lua"),
            "bench_strings" => include_str!("../../../peers/tarantool/strings.lua"),
            _ => bail!("this workload has no form for Tarantool"),
        };
        let source = [include_str!("../../../peers/tarantool/prelude.lua"), functions].concat();
        let link = &mut self.link;
        link.push(Command::Eval, 0, [(Field::Source, &source.into()), (Field::Tuple, &list(&[]))]);
        link.ask().await?;

        let shape = link.call("bench.loaded_shape", [data.module.into()].into_iter().collect());
        let shape: Vec<u32> = tinedb_proto::from_value(&shape.await?)?;
        if !shape.is_empty() {
            return data.check_shape(&shape);
        }
        for first in (0..data.pieces).step_by(data.batch as usize) {
            progress.set_position(first.into());
            link.call(&format!("{}.load", data.module), list(&data.batch_from(first).0)).await?;
        }
        let args = [data.module.into(), list(&data.shape)].into_iter().collect();
        link.call("bench.mark_loaded", args).await.map(drop)
    }

    pub async fn connect(&self) -> Result<Connection> {
        Connection::open(&self.address).await
    }

    pub async fn check(&mut self, data: &Data) -> Result<Vec<String>> {
        let broken = self.link.call(&format!("{}.check", data.module), list(&data.shape)).await?;
        Ok(tinedb_proto::from_value(&broken)?)
    }
}

fn list(numbers: &[u32]) -> Value {
    numbers.iter().map(|&number| Value::from(number)).collect()
}

impl Connection {
    async fn open(address: &str) -> Result<Self> {
        let stream = TcpStream::connect(address).await.context("cannot connect to Tarantool")?;
        stream.set_nodelay(true)?;
        let mut stream = BufReader::with_capacity(1 << 16, stream);
        stream.read_exact(&mut [0; GREETING_BYTES]).await?;
        Ok(Self { stream, output: ByteBuf::new(), packet: Vec::new() })
    }

    pub async fn exchange(&mut self, batch: &[Request], outcomes: &mut Vec<Outcome>) -> Result<()> {
        for (place, request) in batch.iter().enumerate() {
            self.push_action(place, &request.action);
        }
        self.flush().await?;
        // Replies may come in any order.
        let first = outcomes.len();
        outcomes.resize_with(first + batch.len(), || Outcome::Failed(String::new()));
        for _ in batch {
            let (place, result) = self.receive().await?;
            let request = batch.get(place).context("Tarantool answered no request")?;
            outcomes[first + place] = match request.action {
                Action::Get(_) => Outcome::plain(value_of(element(&result, 1))),
                Action::Put(..) => Outcome::plain(Value::Null),
                _ => match value_of(&result) {
                    Value::String(text) if text == ROLLED_BACK => Outcome::RolledBack,
                    value => Outcome::plain(value),
                },
            };
        }
        Ok(())
    }

    fn push_action(&mut self, place: usize, action: &Action) {
        let space = (Field::Space, &Value::Int(PLAIN_SPACE));
        let (function, args) = match action {
            Action::Get(key) => {
                let key = Value::Array([key.clone().into()].into());
                let body = [space, (Field::Limit, &Value::Int(1)), (Field::Key, &key)];
                return self.push(Command::Select, place, body);
            }
            Action::Put(key, value) => {
                let tuple = Value::Array([key.clone().into(), (*value).into()].into());
                return self.push(Command::Replace, place, [space, (Field::Tuple, &tuple)]);
            }
            Action::Pay { from, to, amount } => {
                (PAY, [from.clone().into(), to.clone().into(), (*amount).into()].into())
            }
            Action::Call { function, args } => (*function, args.clone()),
        };
        self.push_call(place, function, &Value::Array(args));
    }

    fn push_call(&mut self, place: usize, function: &str, args: &Value) {
        self.push(
            Command::Call,
            place,
            [(Field::Function, &function.into()), (Field::Tuple, args)],
        );
    }

    fn push<const N: usize>(&mut self, command: Command, place: usize, body: [(Field, &Value); N]) {
        let output = &mut self.output;
        _ = encode::write_u32(output, 0);
        let start = output.as_slice().len();
        let (command, place) = (Value::Int(command as i64), Value::Int(place as i64));
        for map in [&[(Field::Command, &command), (Field::Sync, &place)][..], &body] {
            _ = encode::write_map_len(output, map.len() as u32);
            for (field, value) in map {
                write(output, &Value::Int(*field as i64));
                write(output, value);
            }
        }
        let length = (output.as_slice().len() - start) as u32;
        output.as_mut_vec()[start - 4..start].copy_from_slice(&length.to_be_bytes());
    }

    async fn flush(&mut self) -> Result<()> {
        self.stream.write_all(self.output.as_slice()).await?;
        self.output.as_mut_vec().clear();
        Ok(())
    }

    async fn call(&mut self, function: &str, args: Value) -> Result<Value> {
        self.push_call(0, function, &args);
        self.ask().await
    }

    /// Sends the one request that was pushed, and gives its result.
    async fn ask(&mut self) -> Result<Value> {
        self.flush().await?;
        Ok(value_of(&self.receive().await?.1))
    }

    /// The next reply: the place of its request, and the first tuple or result.
    async fn receive(&mut self) -> Result<(usize, ValueRef<'_>)> {
        let mut length = [0; 5];
        self.stream.read_exact(&mut length).await.context("Tarantool closed the connection")?;
        self.packet.resize(rmp::decode::read_u32(&mut &length[..])? as usize, 0);
        self.stream.read_exact(&mut self.packet).await?;

        let mut rest = &self.packet[..];
        let (mut header, mut body) = (read_value_ref(&mut rest)?, read_value_ref(&mut rest)?);
        let error = take(&mut body, Field::Error);
        ensure!(error == ValueRef::Nil, "Tarantool answered {error}");
        let place = take(&mut header, Field::Sync).as_u64().context("a reply has no number")?;
        let results = take(&mut body, Field::Data).into_array().unwrap_or_default();
        Ok((place as usize, results.into_iter().next().unwrap_or(ValueRef::Nil)))
    }
}

/// Writes the kinds of value that requests hold, and nil for any other.
fn write(output: &mut ByteBuf, value: &Value) {
    match value {
        Value::Int(number) => _ = encode::write_sint(output, *number),
        Value::String(text) => _ = encode::write_str(output, text),
        Value::Array(items) => {
            _ = encode::write_array_len(output, items.len() as u32);
            items.iter().for_each(|item| write(output, item));
        }
        _ => _ = encode::write_nil(output),
    }
}

fn take<'a>(map: &mut ValueRef<'a>, field: Field) -> ValueRef<'a> {
    let ValueRef::Map(entries) = map else { return ValueRef::Nil };
    let place = entries.iter().position(|(key, _)| key.as_u64() == Some(field as u64));
    place.map_or(ValueRef::Nil, |place| entries.swap_remove(place).1)
}

fn element<'a>(tuple: &'a ValueRef<'a>, index: usize) -> &'a ValueRef<'a> {
    tuple.as_array().and_then(|fields| fields.get(index)).unwrap_or(&ValueRef::Nil)
}

/// Reads the kinds of value that replies hold, and null for any other.
fn value_of(value: &ValueRef) -> Value {
    match value {
        ValueRef::Integer(number) => number.as_i64().map_or(Value::Null, Value::from),
        ValueRef::String(text) => text.as_str().map_or(Value::Null, Value::from),
        ValueRef::Array(items) => items.iter().map(value_of).collect(),
        _ => Value::Null,
    }
}
