//! A fresh server in a child process, so that its memory can be told from the benchmark's.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use tinedb_client::{Client, Config};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub struct OwnServer {
    process: Child,
    address: String,
}

/// The child's part: prints its address, and serves until its parent closes standard input.
pub fn serve(max_memory_bytes: usize, out: &mut impl Write) -> Result<()> {
    let mut config = tinedb::Config::default();
    config.max_memory_bytes = max_memory_bytes;
    let server = tinedb::Server::spawn(config)?;
    writeln!(out, "{}", server.address())?;
    io::copy(&mut io::stdin(), &mut io::sink())?;
    Ok(())
}

impl OwnServer {
    pub fn start(max_memory_bytes: usize) -> Result<Self> {
        let process = Command::new(std::env::current_exe()?)
            .args(["own-server", &max_memory_bytes.to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut server = Self { process, address: String::new() };
        let output = BufReader::new(server.process.stdout.take().expect("it is piped"));
        server.address = output.lines().next().context("the server did not start")??;
        Ok(server)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// A client whose writes leave no idempotency records in the server.
    pub async fn connect(&self) -> Result<Client> {
        Ok(Client::connect_with(self.url(), Config::new().resend_writes(false)).await?)
    }

    /// The values of these metrics at one moment. The names lack their prefix `tinedb_`.
    pub async fn metrics<const N: usize>(&self, names: [&str; N]) -> Result<[f64; N]> {
        let (mut stream, mut page) = (TcpStream::connect(&self.address).await?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n").await?;
        stream.read_to_string(&mut page).await?;
        let mut values = [0.0; N];
        for (name, value) in names.into_iter().zip(&mut values) {
            *value = number_after(&page, &format!("tinedb_{name} "))?;
        }
        Ok(values)
    }

    /// How long the process has run, in all its threads. Only Linux tells, and only in ticks.
    pub fn cpu_time(&self) -> Result<Duration> {
        const TICK: Duration = Duration::from_millis(10);
        let path = format!("/proc/{}/stat", self.process.id());
        let stat = std::fs::read_to_string(&path).context(path)?;
        // The user's and the system's time are the 12th and 13th fields after the program's name.
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        Ok(TICK * fields.skip(11).take(2).map(str::parse::<u32>).sum::<Result<u32, _>>()?)
    }

    /// The most memory that the process has held since it started. Only Linux tells.
    pub fn peak_resident_bytes(&self) -> Result<f64> {
        let path = format!("/proc/{}/status", self.process.id());
        let status = std::fs::read_to_string(&path).context(path)?;
        Ok(number_after(&status, "VmHWM:")? * 1024.0)
    }
}

fn number_after(text: &str, label: &str) -> Result<f64> {
    let word = text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next());
    Ok(word.with_context(|| format!("the server does not report {label}"))?.parse()?)
}

impl Drop for OwnServer {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
