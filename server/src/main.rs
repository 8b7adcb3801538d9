//! The `tinedb` binary: the server, and the commands that talk to one.

mod commands;
mod serve;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A transactional in-memory key-value server that runs one transaction on every core.
#[derive(Parser)]
#[command(name = "tinedb", version)]
enum Command {
    /// Run the server
    Serve(serve::Flags),
    #[command(flatten)]
    Client(commands::Command),
}

#[tokio::main]
async fn main() -> ExitCode {
    match Command::parse() {
        Command::Serve(flags) => serve::run(flags).await,
        Command::Client(command) => commands::run(command).await,
    }
}
