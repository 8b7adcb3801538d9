//! `tinedb-bench expiry`: very many keys expire in the same second, beside other requests.

use std::io::Write;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};
use clap::value_parser;
use hdrhistogram::Histogram;
use tinedb_client::{Client, Ops};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};

use crate::own_server::OwnServer;

const MAX_MEMORY_BYTES_PER_KEY: usize = 1024;
const KEYS_PER_LOAD: u32 = 50_000;
const OTHER_CLIENTS: usize = 8;
const OTHER_KEYS: u64 = 1000;
/// The deadlines are spread evenly over this time.
const SPREAD: Duration = Duration::from_secs(1);
/// The keys count as gone once this share of their memory is free again.
const FREED_SHARE: f64 = 0.9;
const POLL: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(15);

const TARGET_GONE: Duration = Duration::from_secs(5);
const TARGET_P99_RATIO: f64 = 3.0;

/// Neighbouring keys get distant deadlines, as the keys of sessions do.
const FILL: &str = r#"return { main = function(from: number, to: number, at_ms: number, ms: number)
    for n = from, to - 1 do
        kv.put(string.format("session:%08d", n), n, { expires_at_ms = at_ms + n * 7919 % ms })
    end
end }"#;

#[derive(clap::Args)]
pub struct Arguments {
    /// The keys that expire
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(10_000..=50_000_000))]
    size: u32,
    /// The seconds until the first deadline, in which the keys are loaded and the usual p99 is measured
    #[arg(long, default_value_t = 9, value_parser = value_parser!(u64).range(2..=600))]
    lead_time: u64,
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(&Arguments { size, lead_time }: &Arguments, out: &mut impl Write) -> Result<()> {
    let server = OwnServer::start(size.max(1_000_000) as usize * MAX_MEMORY_BYTES_PER_KEY)?;
    let client = server.connect().await?;
    client.run((0..OTHER_KEYS).fold(Ops::new(), |ops, n| ops.put(other_key(n), 0))).await?;
    let [empty_bytes] = server.metrics(["memory_used_bytes"]).await?;

    let lead_time = Duration::from_secs(lead_time);
    let first_deadline = Instant::now() + lead_time;
    let at_ms = (SystemTime::now().duration_since(UNIX_EPOCH)? + lead_time).as_millis() as u64;
    for from in (0..size).step_by(KEYS_PER_LOAD as usize) {
        let to = size.min(from + KEYS_PER_LOAD);
        client.eval::<()>(FILL, (from, to, at_ms, SPREAD.as_millis() as u64)).await?;
    }
    // The usual figures come from the last third, when the server has settled after the load.
    let calm = first_deadline - lead_time / 3;
    ensure!(Instant::now() < calm, "loading took too long; raise --lead-time");
    sleep_until(calm.into()).await;
    let [full_bytes] = server.metrics(["memory_used_bytes"]).await?;

    let (usual, ()) = beside_others(&server, async {
        // The metrics are read as often as they will be, since that too takes the server's time.
        while Instant::now() + POLL < first_deadline {
            server.metrics(["keys"]).await?;
            sleep(POLL).await;
        }
        Ok(())
    })
    .await?;
    let freed_bytes = full_bytes - FREED_SHARE * (full_bytes - empty_bytes);
    let (meanwhile, (deleted, freed)) =
        beside_others(&server, await_sweep(&server, first_deadline, freed_bytes)).await?;

    let verdict = |is_met| if is_met { "met" } else { "MISSED" };
    let mib = (full_bytes - empty_bytes) / f64::from(1 << 20);
    writeln!(
        out,
        "{size} keys in {mib:.0} MiB expire within {SPREAD:?}; from the first deadline:"
    )?;
    writeln!(out, "  all are deleted after {deleted:.2?}")?;
    let (share, is_met) = (FREED_SHARE * 100.0, freed.is_some_and(|it| it <= TARGET_GONE));
    let freed = freed.map_or(format!("more than {PATIENCE:?}"), |freed| format!("{freed:.2?}"));
    writeln!(
        out,
        "  {share}% of their memory is free after {freed}  ≤ {TARGET_GONE:?} {}",
        verdict(is_met)
    )?;
    writeln!(out, "gets and puts of other keys, from {OTHER_CLIENTS} clients:")?;
    for (when, micros) in [("usually", &usual), ("meanwhile", &meanwhile)] {
        let [p50, p99, max] = [0.5, 0.99, 1.0].map(|share| micros.value_at_quantile(share));
        let count = micros.len();
        writeln!(out, "  {when:<10} p50 {p50} µs, p99 {p99} µs, max {max} µs, of {count}")?;
    }
    let ratio = meanwhile.value_at_quantile(0.99) as f64 / usual.value_at_quantile(0.99) as f64;
    let is_met = ratio <= TARGET_P99_RATIO;
    writeln!(out, "  the p99 is {ratio:.2}× its usual  ≤ {TARGET_P99_RATIO} {}", verdict(is_met))?;
    Ok(())
}

/// How long after the `first_deadline` the keys were deleted, and the memory in use was down to
/// `freed_bytes`. It reads no key, so the sweeper does all the work.
async fn await_sweep(
    server: &OwnServer,
    first_deadline: Instant,
    freed_bytes: f64,
) -> Result<(Duration, Option<Duration>)> {
    let mut deleted = None;
    loop {
        sleep(POLL).await;
        let [keys, bytes] = server.metrics(["keys", "memory_used_bytes"]).await?;
        let elapsed = first_deadline.elapsed();
        deleted = deleted.or((keys == OTHER_KEYS as f64).then_some(elapsed));
        match deleted {
            Some(deleted) if bytes <= freed_bytes => return Ok((deleted, Some(elapsed))),
            Some(deleted) if elapsed > PATIENCE => return Ok((deleted, None)),
            _ => ensure!(elapsed <= PATIENCE, "{keys} keys are left after {PATIENCE:?}"),
        }
    }
}

/// Runs `work`, and gives the microseconds that other clients' requests took meanwhile.
async fn beside_others<T>(
    server: &OwnServer,
    work: impl Future<Output = Result<T>>,
) -> Result<(Histogram<u64>, T)> {
    let (mut clients, is_over) = (JoinSet::new(), tokio::sync::watch::Sender::new(false));
    for _ in 0..OTHER_CLIENTS {
        let (client, is_over) = (server.connect().await?, is_over.subscribe());
        clients.spawn(async move {
            let mut micros = Histogram::<u64>::new(3)?;
            while !*is_over.borrow() {
                micros.record(time_a_request(&client).await?.as_micros() as u64)?;
            }
            anyhow::Ok(micros)
        });
    }
    let result = work.await?;
    is_over.send_replace(true);
    let mut all = Histogram::new(3)?;
    for micros in clients.join_all().await {
        all.add(micros?)?;
    }
    Ok((all, result))
}

async fn time_a_request(client: &Client) -> Result<Duration> {
    let (key, started) = (other_key(fastrand::u64(..OTHER_KEYS)), Instant::now());
    if fastrand::bool() {
        client.put(key, 1).await?;
    } else {
        ensure!(client.get::<i64>(key).await?.is_some(), "a key without a deadline is gone");
    }
    Ok(started.elapsed())
}

fn other_key(number: u64) -> String {
    format!("other:{number}")
}
