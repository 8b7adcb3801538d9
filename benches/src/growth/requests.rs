//! The cases that take more than one request.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tinedb_client::{Client, Ops};
use tinedb_proto::Scan;

use super::cases::{PREFIX, in_a_day, key};
use crate::own_server::OwnServer;

#[derive(Clone, Copy)]
pub enum Series {
    /// A request for each step.
    Each(Request),
    /// The same while an idle transaction is open, so that the server must keep old versions.
    BesideIdle(Request),
    IdempotentPuts,
    Pages,
    StepsOfOneTransaction,
    OpenTransactions,
    BulkPuts,
    JoinDetached,
    /// A function of `loops.luau`, which a rival's puts make conflict.
    Conflicting(&'static str),
}

#[derive(Clone, Copy)]
pub enum Request {
    Get,
    Insert,
    PutExpiring,
    RenewOneKey,
    AddToOneKey,
    Delete,
    TakeFirst,
    PutModule,
}

impl Series {
    /// Each with its name, and the cost of its step.
    pub const ALL: &[(&str, u32, Self)] = &[
        ("get", 10, Self::Each(Request::Get)),
        ("insert", 10, Self::Each(Request::Insert)),
        ("put_expiring", 10, Self::Each(Request::PutExpiring)),
        ("renew_one_key", 10, Self::Each(Request::RenewOneKey)),
        ("delete", 10, Self::Each(Request::Delete)),
        ("take_first", 5, Self::Each(Request::TakeFirst)),
        ("put_module", 50, Self::Each(Request::PutModule)),
        ("insert_beside_idle", 10, Self::BesideIdle(Request::Insert)),
        ("add_to_one_key_beside_idle", 10, Self::BesideIdle(Request::AddToOneKey)),
        ("take_first_beside_idle", 5, Self::BesideIdle(Request::TakeFirst)),
        ("idempotent_put", 10, Self::IdempotentPuts),
        ("scan_in_pages", 1, Self::Pages),
        ("steps_of_one_transaction", 10, Self::StepsOfOneTransaction),
        ("open_transactions", 20, Self::OpenTransactions),
        ("bulk_put", 10, Self::BulkPuts),
        ("join_detached", 5, Self::JoinDetached),
        ("short_scans_that_conflict", 1, Self::Conflicting("short_scans")),
        ("other_short_scans_that_conflict", 1, Self::Conflicting("other_short_scans")),
        ("gets_that_conflict", 1, Self::Conflicting("get")),
        ("futures_that_conflict", 2, Self::Conflicting("map")),
    ];

    pub async fn run(self, server: &OwnServer, client: &Client, steps: usize) -> Result<Duration> {
        let mut started = Instant::now();
        match self {
            Self::Each(request) => request.repeat(client, steps).await?,
            Self::BesideIdle(request) => {
                let idle = client.begin_bulk(true).await?;
                idle.scan::<i64>(Scan::prefix(PREFIX).limit(1)).collect().await?;
                request.repeat(client, steps).await?;
                idle.commit().await?;
            }
            Self::IdempotentPuts => {
                Request::Insert.repeat(&Client::connect(server.url()).await?, steps).await?;
            }
            Self::Pages => {
                let items = client.scan::<i64>(Scan::prefix(PREFIX)).collect().await?;
                ensure!(items.len() == steps, "the scan gave {} keys", items.len());
            }
            Self::StepsOfOneTransaction => {
                let open = client.begin().await?;
                for step in 0..steps {
                    open.add(key(step), 1).await?;
                }
                open.commit().await?;
            }
            Self::OpenTransactions => {
                let mut all = Vec::new();
                for step in 0..steps {
                    all.push(client.begin().await?);
                    all[step].add(key(step), 1).await?;
                }
                for open in all {
                    open.commit().await?;
                }
            }
            Self::BulkPuts => {
                let bulk = client.begin_bulk(false).await?;
                for step in 0..steps {
                    bulk.put(key(step), 2).await?;
                }
                bulk.commit().await?;
            }
            Self::JoinDetached => {
                let detach = |ops: Ops, step| ops.detach("loops.add_one", (step,));
                let handles = client.run((0..steps).fold(Ops::new(), detach)).await?.results;
                let handles = handles.values().iter().filter_map(|handle| handle.as_str());
                let joins = handles.fold(Ops::new(), Ops::join_detached);
                started = Instant::now();
                client.run(joins).await?;
            }
            Self::Conflicting(function) => {
                let rival = server.connect().await?;
                return tokio::select! {
                    time = time_a_conflict(client, function, steps) => time,
                    Err(error) = keep_writing(&rival) => Err(error),
                };
            }
        }
        Ok(started.elapsed())
    }
}

impl Request {
    async fn repeat(self, client: &Client, steps: usize) -> Result<()> {
        for step in 0..steps {
            match self {
                Self::Get => _ = client.get::<i64>(key(step)).await?,
                Self::Insert => client.put(key(step) + "+", 2).await?,
                Self::PutExpiring => client.put_expiring(key(step), 2, in_a_day(step)).await?,
                Self::RenewOneKey => _ = client.expire(key(0), in_a_day(step)).await?,
                Self::AddToOneKey => _ = client.add(key(0), 1).await?,
                Self::Delete => client.delete(key(step)).await?,
                Self::TakeFirst => _ = client.call::<usize>("loops.take_first", (1,)).await?,
                Self::PutModule => {
                    let source = format!("return {{ f = function() return {step} end }}");
                    client.put_module(format!("m{step}"), source).await?;
                }
            }
        }
        Ok(())
    }
}

/// Writes the key that `time_a_conflict` reads, until it is dropped.
async fn keep_writing(rival: &Client) -> Result<()> {
    loop {
        rival.add("contested", 1).await?;
    }
}

/// The time of the first call that loses to the rival.
async fn time_a_conflict(client: &Client, function: &str, steps: usize) -> Result<Duration> {
    loop {
        let ops = Ops::new().get("contested").call(format!("loops.{function}"), (steps,));
        let started = Instant::now();
        let stats = client.run(ops.put("contested", 0)).await?.stats;
        if stats.attempts > 1 || stats.reruns > 0 {
            return Ok(started.elapsed());
        }
    }
}
