//! `tinedb-bench`: measurements of tinedb that take more than a function to run.

#[cfg(feature = "peers")]
mod cluster;
#[cfg(feature = "peers")]
mod constant;
mod expiry;
mod growth;
mod load;
mod memory;
mod own_server;
mod rig;
mod tune;
mod tune_live;
mod waiting;
mod watches;
mod writers;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: tinedb::Allocator = tinedb::Allocator;

/// Benchmarks of tinedb.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a workload on a server, report on it, and check its invariants
    Load(load::Flags),
    /// Run each operation of the API at n and at 10n, and flag what is worse than linear
    Growth(growth::Arguments),
    /// Measure time and memory around large commits and deletes, beside other writers
    Memory(memory::Arguments),
    /// Let a million keys expire in one second, and time that and the requests beside it
    Expiry(expiry::Arguments),
    /// Measure what waiters cost, how soon they wake, and how soon a live sum follows a write
    Waiting(waiting::Arguments),
    /// Measure how soon a watcher hears of a put, and what idle watchers cost writers
    Watches(watches::Arguments),
    /// Measure what futures gain a transaction that writes many keys, and its serial share
    Writers(writers::Arguments),
    /// Compare three nodes with three of etcd: writes, reads, failover and elections
    #[cfg(feature = "peers")]
    Cluster(cluster::Arguments),
    /// Be the server of `growth` or `memory`
    #[command(hide = true)]
    OwnServer { max_memory_bytes: usize },
    /// Serve a constant with axum on a loopback port, as the baseline for GET /v1/kv
    #[cfg(feature = "peers")]
    Constant { port: u16 },
    /// Run the tuner's search, or a baseline, against recorded or generated throughputs
    Tune(tune::Arguments),
    /// Compare the tuner with a sweep of fixed settings, on a server of its own with sleeping work
    TuneLive(tune_live::Arguments),
}

fn main() -> ExitCode {
    let out = &mut std::io::stdout();
    let outcome = match Arguments::parse().command {
        Command::Load(flags) => load::run(&flags, out),
        Command::Growth(arguments) => growth::run(&arguments, out),
        Command::Memory(arguments) => memory::run(&arguments, out),
        Command::Expiry(arguments) => expiry::run(&arguments, out),
        Command::Waiting(arguments) => waiting::run(&arguments, out),
        Command::Watches(arguments) => watches::run(&arguments, out),
        Command::Writers(arguments) => writers::run(&arguments, out),
        #[cfg(feature = "peers")]
        Command::Cluster(arguments) => cluster::run(&arguments, out),
        Command::OwnServer { max_memory_bytes } => own_server::serve(max_memory_bytes, out),
        #[cfg(feature = "peers")]
        Command::Constant { port } => constant::run(port),
        Command::Tune(arguments) => tune::run(&arguments, out),
        Command::TuneLive(arguments) => tune_live::run(&arguments, out),
    };
    match outcome.and_then(|()| Ok(out.flush()?)) {
        Err(error) if !is_broken_pipe(&error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}
