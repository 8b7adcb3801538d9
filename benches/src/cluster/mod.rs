//! `tinedb-bench cluster`: three nodes of tinedb, and then three of etcd, on this machine.
//!
//! Every client has a connection of its own and one request in flight. Writers talk to the leader, and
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
    /// How long to measure each rate
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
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

struct Figures {
    writes: f64,
    reads: f64,
    /// In seconds, from the shortest to the longest.
    outages: Vec<f64>,
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let beside = std::env::current_exe()?.with_file_name("tinedb");
    let mut nodes =
        Nodes::start(System::Tinedb, arguments.tinedb.as_ref().unwrap_or(&beside)).await?;
    let one_key = rate(&nodes, Work::AddToOne, ADDERS, arguments.duration).await?;
    let own_keys = rate(&nodes, Work::AddToOwn, ADDERS, arguments.duration).await?;
    let elections = count_elections(&nodes, arguments.busy).await?;
    let ours = measure(&mut nodes, arguments).await?;
    drop(nodes);
    let theirs =
        measure(&mut Nodes::start(System::Etcd, &arguments.etcd).await?, arguments).await?;

    let clients = arguments.clients;
    writeln!(out, "| Three nodes | tinedb | etcd | Ratio |\n|---|--:|--:|--:|")?;
    for (row, ours, theirs) in
        [("writes", ours.writes, theirs.writes), ("linearizable reads", ours.reads, theirs.reads)]
    {
        let ratio = ours / theirs;
        writeln!(
            out,
            "| {row} a second, {clients} clients | {ours:.0} | {theirs:.0} | {ratio:.1}× |"
        )?;
    }
    let [ours, theirs] = [ours, theirs].map(|Figures { outages, .. }| {
        let (median, last) = (outages[outages.len() / 2], outages[outages.len() - 1]);
        format!("{median:.2} ({:.2} to {last:.2})", outages[0])
    });
    let kills = arguments.failovers;
    writeln!(
        out,
        "| seconds without writes after a kill of the leader, median of {kills} | {ours} | {theirs} | |"
    )?;
    writeln!(out, "| adds a second, {ADDERS} clients on separate keys | {own_keys:.0} | | |")?;
    writeln!(out, "| the same on one key | {one_key:.0} | | {:.2}× |", one_key / own_keys)?;
    writeln!(
        out,
        "| elections in {:?} of long transactions on every worker | {elections} | | |",
        arguments.busy
    )?;
    Ok(())
}

async fn measure(nodes: &mut Nodes, arguments: &Arguments) -> Result<Figures> {
    let (clients, time) = (arguments.clients.into(), arguments.duration);
    let writes = rate(nodes, Work::Put, clients, time).await?;
    let reads = rate(nodes, Work::Get, clients, time).await?;
    let mut outages = Vec::new();
    for _ in 0..arguments.failovers {
        outages.push(nodes.fail_over().await?.as_secs_f64());
    }
    outages.sort_by(f64::total_cmp);
    Ok(Figures { writes, reads, outages })
}

/// Requests a second. Each client has a key of its own, and makes at least one request.
async fn rate(nodes: &Nodes, work: Work, clients: usize, time: Duration) -> Result<f64> {
    let (leader, mut connections) = (nodes.leader().await?, Vec::new());
    for client in 0..clients {
        connections.push(
            nodes.connect(if matches!(work, Work::Get) { client % 3 } else { leader }).await?,
        );
    }
    let (started, mut tasks) = (Instant::now(), JoinSet::new());
    for (client, connection) in connections.into_iter().enumerate() {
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
