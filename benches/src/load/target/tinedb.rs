//! A tinedb server: loading, checking, and what both transports share.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};
use tinedb_client::{Client, Config, Error, Ops};
use tinedb_proto::{Condition, ErrorCode, Op, Options, Ordering, Text};

use super::{Connection, http, wire};
use crate::load::flags::{self, Flags, Transport};
use crate::load::request::{Action, Outcome};
use crate::load::workload::Data;

/// How long a server may take to come back from a restart.
const RECONNECT_TIME: Duration = Duration::from_secs(60);

pub struct Server {
    url: String,
    token: Option<String>,
    transport: Transport,
    options: Options,
    resend_writes: bool,
    exactly_once: bool,
    client: Client,
}

/// How far the data is loaded. Each batch moves it in the same transaction, so several generators
/// can share the work, and one can take over from another that was stopped.
#[derive(Serialize, Deserialize)]
struct Cursor {
    shape: Vec<u32>,
    next: u32,
}

impl Server {
    pub async fn open(flags: &Flags) -> Result<Self> {
        let Flags { url, transport, exactly_once, .. } = flags;
        let resend_writes = flags.resend_writes || *exactly_once;
        ensure!(
            *transport == Transport::Wire || (flags.pipeline == 1 && !resend_writes),
            "--pipeline, --resend-writes and --exactly-once need --transport wire"
        );
        let token = read_token(flags)?;
        let client = connect(url, token.as_deref(), true).await?;
        let options = Options::new().ordering(match flags.ordering {
            flags::Ordering::Strong => Ordering::Strong,
            flags::Ordering::Weak => Ordering::Weak,
        });
        let (url, transport, exactly_once) = (url.clone(), *transport, *exactly_once);
        Ok(Self { url, token, transport, options, resend_writes, exactly_once, client })
    }

    pub async fn load(&self, data: &Data, progress: &ProgressBar) -> Result<()> {
        self.client.put_module(data.module, data.source).await?;
        let key = format!("bench:loaded:{}", data.module);
        loop {
            let cursor: Option<Cursor> = self.client.get(&key).await?;
            if let Some(cursor) = &cursor {
                data.check_shape(&cursor.shape)?;
            }
            let first = cursor.as_ref().map_or(0, |cursor| cursor.next);
            if first >= data.pieces {
                return Ok(());
            }
            progress.set_position(first.into());
            let (args, next) = data.batch_from(first);
            let batch = Ops::new()
                .check_equals(&key, cursor)
                .call(format!("{}.load", data.module), args)
                .put(&key, Cursor { shape: data.shape.clone(), next });
            match self.client.run(batch).await {
                Ok(_) | Err(Error::OutcomeUnknown(_)) => {}
                Err(error) if error.code() == Some(ErrorCode::CheckFailed) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    pub async fn connect(&self) -> Result<Connection> {
        let Self { url, token, options, exactly_once, .. } = self;
        Ok(match self.transport {
            Transport::Wire => {
                let client = connect(url, token.as_deref(), self.resend_writes).await?;
                Connection::Wire(wire::Connection::new(client, *options, *exactly_once))
            }
            Transport::Http => {
                Connection::Http(http::Connection::open(url, token.as_deref(), *options).await?)
            }
        })
    }

    pub async fn check(&self, data: &Data) -> Result<Vec<String>> {
        let check = Ops::new().call(format!("{}.check", data.module), &data.shape);
        Ok(self.client.run_with(Options::new().read_only(true), check).await?.results.get(0)?)
    }
}

async fn connect(url: &str, token: Option<&str>, resend_writes: bool) -> Result<Client> {
    let mut config = Config::new().reconnect_time(RECONNECT_TIME).resend_writes(resend_writes);
    if let Some(token) = token {
        config = config.token(token);
    }
    Ok(Client::connect_with(url, config).await?)
}

fn read_token(flags: &Flags) -> Result<Option<String>> {
    let Some(path) = &flags.token_file else { return Ok(None) };
    let text = std::fs::read_to_string(path)
        .with_context(|| format!("cannot read --token-file {}", path.display()))?;
    let mut first_words = text.lines().filter_map(|line| line.split_whitespace().next());
    let token = first_words.find(|word| !word.starts_with('#'));
    Ok(Some(token.with_context(|| format!("{} holds no token", path.display()))?.to_owned()))
}

/// The action as a transaction whose first result is the one that counts.
pub fn operations(action: &Action) -> Vec<Op> {
    match action {
        Action::Get(key) => vec![Op::Get { key: key.clone() }],
        Action::Put(key, value) => vec![Op::Put { key: key.clone(), value: (*value).into() }],
        Action::Pay { from, to, amount } => {
            let mut condition = Box::<Condition>::default();
            condition.min = Some((*amount).into());
            vec![
                Op::Check { key: from.clone(), condition },
                Op::Add { key: from.clone(), by: -amount },
                Op::Add { key: to.clone(), by: *amount },
            ]
        }
        Action::Call { function, args } => {
            vec![Op::Call { function: Text::from_static(function), args: args.clone() }]
        }
    }
}

/// What an error of the server means for the run.
pub fn outcome_of(error: tinedb_proto::Error) -> Result<Outcome> {
    match error.code {
        ErrorCode::Aborted | ErrorCode::CheckFailed => Ok(Outcome::RolledBack),
        ErrorCode::Overloaded | ErrorCode::Timeout | ErrorCode::Cancelled => {
            Ok(Outcome::Failed(error.message))
        }
        _ => Err(error).context("the server refused a request"),
    }
}
