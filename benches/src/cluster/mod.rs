//! `tinedb-bench cluster`: three nodes of tinedb and three of etcd on this machine, in turns.
//!
//! Every client has one request in flight. Writers talk to the leader, and
//! readers are spread over the nodes. Both systems sync their logs, and all reads are linearizable.

mod etcd;
mod nodes;

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tinedb::units::parse_duration;
use tinedb_client::{ErrorCode, Ops, Options};
use tokio::task::JoinSet;

use nodes::{Connection, Nodes, System};

const ADDERS: usize = 64;
/// How many clients share a connection, in the rows where they do.
const SHARERS: usize = 10;

#[derive(clap::Args)]
pub struct Arguments {
    /// The server [default: the tinedb beside this program]
    #[arg(long, value_name = "FILE")]
    tinedb: Option<PathBuf>,
    /// etcd, as in Debian's package etcd-server
    #[arg(long, value_name = "FILE", default_value = "etcd")]
    etcd: PathBuf,
    /// The clients that write, and then read
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u16).range(1..))]
    clients: u16,
    /// How often to measure each rate
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long to measure a rate each time
    #[arg(long, default_value = "2s", value_parser = parse_duration)]
    duration: Duration,
    /// How often to kill each system's leader
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    failovers: u8,
    /// How long every worker of every node runs long transactions, while elections are counted
    #[arg(long, default_value = "20s", value_parser = parse_duration)]
    busy: Duration,
}

#[derive(Clone, Copy)]
enum Work {
    Put,
    Get,
    AddToOne,
    AddToOwn,
}

#[derive(Clone, Copy)]
struct Crowd {
    clients: usize,
    /// How many of them use one connection.
    sharers: usize,
}

impl Crowd {
    fn connections(self) -> usize {
        self.clients.div_ceil(self.sharers)
    }
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { clients, failovers, busy, .. } = *arguments;
    let beside = std::env::current_exe()?.with_file_name("tinedb");
    let mut ours =
        Nodes::start(System::Tinedb, arguments.tinedb.as_ref().unwrap_or(&beside)).await?;
    let mut theirs = Nodes::start(System::Etcd, &arguments.etcd).await?;

    writeln!(out, "| Three nodes | tinedb | Beside | Ratio |\n|---|--:|--:|--:|")?;
    for (row, work) in [("writes", Work::Put), ("linearizable reads", Work::Get)] {
        for sharers in [1, SHARERS] {
            let crowd = Crowd { clients: clients.into(), sharers };
            let cells = race([(&ours, work), (&theirs, work)], crowd, arguments).await?;
            let from = format!("{clients} clients on {} connections", crowd.connections());
            writeln!(out, "| {row} a second from {from}, beside etcd | {cells} |")?;
        }
    }
    let crowd = Crowd { clients: ADDERS, sharers: 1 };
    let cells = race([(&ours, Work::AddToOne), (&ours, Work::AddToOwn)], crowd, arguments).await?;
    writeln!(
        out,
        "| adds a second from {ADDERS} clients to one key, beside separate keys | {cells} |"
    )?;

    let mut outages = [Vec::new(), Vec::new()];
    for _ in 0..failovers {
        for (nodes, outages) in [&mut ours, &mut theirs].into_iter().zip(&mut outages) {
            outages.push(nodes.fail_over().await?.as_secs_f64());
        }
    }
    let cells = outages.map(|seconds| spread(seconds, 2)).join(" | ");
    writeln!(out, "| seconds without writes after the leader's death, beside etcd | {cells} | |")?;

    drop(theirs);
    let elections = count_elections(&ours, busy).await?;
    let row = format!("elections in {busy:?} of long transactions on every worker");
    Ok(writeln!(out, "| {row} | {elections} | | |")?)
}

/// Has two sides take turns. Gives their rates and the ratio of those, as the cells of a row.
async fn race(sides: [(&Nodes, Work); 2], crowd: Crowd, arguments: &Arguments) -> Result<String> {
    let mut rates = [Vec::new(), Vec::new()];
    for round in 0..usize::from(arguments.rounds) {
        for side in [round % 2, 1 - round % 2] {
            let (nodes, work) = sides[side];
            rates[side].push(rate(nodes, work, crowd, arguments.duration).await?);
        }
    }
    let ratios = rates[0].iter().zip(&rates[1]).map(|(left, right)| left / right).collect();
    let [left, right] = rates.map(|rates| spread(rates, 0));
    Ok(format!("{left} | {right} | {}", spread(ratios, 2)))
}

/// The median, with the lowest and the highest in brackets.
fn spread(mut figures: Vec<f64>, decimals: usize) -> String {
    figures.sort_by(f64::total_cmp);
    let [lowest, median, highest] = [0, figures.len() / 2, figures.len() - 1].map(|at| figures[at]);
    format!("{median:.decimals$} ({lowest:.decimals$}–{highest:.decimals$})")
}

/// Requests a second. Each client has a key of its own, and makes at least one request.
async fn rate(nodes: &Nodes, work: Work, crowd: Crowd, time: Duration) -> Result<f64> {
    let (leader, mut connections) = (nodes.leader().await?, Vec::new());
    for number in 0..crowd.connections() {
        connections.push(
            nodes.connect(if matches!(work, Work::Get) { number % 3 } else { leader }).await?,
        );
    }
    if matches!(work, Work::AddToOne) {
        connections[0].tinedb()?.delete("count").await?;
    }
    let (started, mut tasks) = (Instant::now(), JoinSet::new());
    for client in 0..crowd.clients {
        let connection = connections[client / crowd.sharers].clone();
        tasks.spawn(async move {
            let (key, counter, mut count) = (format!("key:{client}"), format!("count:{client}"), 0);
            while count == 0 || started.elapsed() < time {
                match work {
                    Work::Put => connection.put(&key).await?,
                    Work::Get => connection.get(&key).await?,
                    Work::AddToOne => _ = connection.tinedb()?.add("count", 1).await?,
                    Work::AddToOwn => _ = connection.tinedb()?.add(&*counter, 1).await?,
                }
                count += 1;
            }
            anyhow::Ok(count)
        });
    }
    let count: u64 = tasks.join_all().await.into_iter().sum::<Result<_>>()?;
    let rate = count as f64 / started.elapsed().as_secs_f64();
    if matches!(work, Work::AddToOne) {
        let sum = nodes.connect(leader).await?.tinedb()?.get("count").await?;
        ensure!(sum == Some(count), "{count} adds gave {sum:?}");
    }
    Ok(rate)
}

/// Read-only transactions run on the node that was asked, so they can fill every node's workers.
async fn count_elections(nodes: &Nodes, time: Duration) -> Result<u64> {
    let observer: Connection = nodes.connect(0).await?;
    let observer = observer.tinedb()?;
    let (term, workers) = (observer.cluster().await?.term, observer.tuning().await?.workers);
    let (started, mut tasks) = (Instant::now(), JoinSet::new());
    for node in (0..3).cycle().take(3 * workers) {
        let connection = nodes.connect(node).await?;
        tasks.spawn(async move {
            let options = Options::new().read_only(true).timeout(Duration::from_secs(5));
            while started.elapsed() < time {
                let spin =
                    Ops::new().eval("return { main = function() while true do end end }", ());
                let code = connection
                    .tinedb()?
                    .run_with(options, spin)
                    .await
                    .err()
                    .and_then(|it| it.code());
                ensure!(
                    code == Some(ErrorCode::Timeout),
                    "an endless transaction ended with {code:?}"
                );
            }
            Ok(())
        });
    }
    while started.elapsed() < time {
        observer.add("meanwhile", 1).await?;
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    tasks.join_all().await.into_iter().collect::<Result<()>>()?;
    Ok(observer.cluster().await?.term - term)
}
