//! The commands that talk to a running server. Each prints JSON on standard output, or on a terminal
//! perhaps a table, and anything else that is meant for people on standard error.

mod backup;
mod bulk;
mod cluster;
mod destination;
mod expiry;
mod export;
mod failure;
mod follow;
mod import;
mod input;
mod keys;
mod operator;
mod output;
mod procedures;
mod progress;
mod ranges;
mod remote;
mod scan;
mod shell;
mod table;
mod values;
mod words;

use std::path::PathBuf;
use std::process::ExitCode;

use failure::{Failure, Result};
pub use remote::Remote;
use tinedb_client::Expiry;
pub use words::flags_after_command;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a key's value
    Get {
        /// The key
        #[arg(allow_negative_numbers = true)]
        key: String,
    },
    /// Store a value under a key
    Put {
        /// The key
        #[arg(allow_negative_numbers = true)]
        key: String,
        /// JSON, or a bare word for that string; - is standard input
        #[arg(allow_hyphen_values = true)]
        value: String,
        #[command(flatten)]
        deadline: expiry::Flags,
        /// The key keeps the deadline that it has
        #[arg(long, conflicts_with = expiry::GROUP)]
        keep_expiry: bool,
    },
    /// Change some members of a key's value
    Patch {
        /// The key
        #[arg(allow_negative_numbers = true)]
        key: String,
        /// A JSON merge patch, in which null removes a member; - is standard input
        #[arg(allow_hyphen_values = true)]
        patch: String,
    },
    /// Set or remove a key's deadline
    Expire {
        /// The key
        #[arg(allow_negative_numbers = true)]
        key: String,
        #[command(flatten)]
        deadline: expiry::Flags,
        /// Remove the deadline
        #[arg(long, conflicts_with = expiry::GROUP)]
        never: bool,
    },
    /// Print a key's deadline in Unix milliseconds, or null if it has none
    Expiry {
        /// The key
        #[arg(allow_negative_numbers = true)]
        key: String,
    },
    /// Remove a key
    Delete {
        /// The key
        #[arg(allow_negative_numbers = true)]
        key: String,
    },
    /// Print the keys of a range with their values
    Scan(scan::Flags),
    /// Print how many keys a range holds
    Count(ranges::Bounds),
    /// Remove the keys of a range, as one transaction
    DeleteRange {
        #[command(flatten)]
        bounds: ranges::Bounds,
        /// Remove every key
        #[arg(long, conflicts_with_all = ["prefix", "start", "end"])]
        all: bool,
    },
    /// Run a list of operations as one transaction
    Txn {
        /// A body for POST /v1/txn; - is standard input
        file: PathBuf,
    },
    /// Store Luau modules, each under its file's stem
    Load {
        /// Source that returns a table of functions
        #[arg(value_name = "FILE.luau", required = true)]
        files: Vec<PathBuf>,
    },
    /// List the stored modules, show one or remove one
    Modules {
        #[command(subcommand)]
        command: Option<procedures::ModulesCommand>,
    },
    /// Run a stored procedure as one transaction, and print what it returns
    Call {
        /// The procedure
        #[arg(value_name = "MODULE.FUNCTION")]
        function: String,
        /// Its arguments: JSON, bare words for strings, or - for standard input
        #[arg(value_name = "ARG")]
        args: Vec<String>,
        /// Commit nothing, and print the writes beside the result
        #[arg(long)]
        dry_run: bool,
    },
    /// Run Luau as one transaction without storing it, and print what it returns
    Eval {
        /// An expression, statements, or a module with a function main; - is standard input
        source: String,
        /// What main gets, or ... holds
        #[arg(value_name = "ARG")]
        args: Vec<String>,
        /// Commit nothing, and print the writes beside the result
        #[arg(long)]
        dry_run: bool,
    },
    /// Print each commit to a key or a range as it happens
    Watch(follow::WatchFlags),
    /// Print a read-only procedure's result, and again whenever it changes
    Live(follow::LiveFlags),
    /// Store the rows of a CSV, TSV or JSON file, or an export, as one transaction
    Import(Box<import::Flags>),
    /// Print one snapshot as JSON Lines, which import reads back
    Export(export::Flags),
    /// Write all keys and modules to a file, from one snapshot and with a checksum
    Backup {
        /// It is replaced only once the new backup is whole; - is standard output
        file: PathBuf,
    },
    /// Store a backup's keys and modules as one transaction, unless it is unfinished or damaged
    Restore(backup::RestoreFlags),
    /// Print the server's keys, memory, transactions and failures in figures
    Status,
    /// List the long transactions that run or wait, or cancel one
    Running {
        #[command(subcommand)]
        command: Option<operator::RunningCommand>,
    },
    /// List a cluster's members, remove one or make one the leader
    Cluster {
        #[command(subcommand)]
        command: Option<cluster::ClusterCommand>,
    },
    /// Print the tuner's state, or change its mode
    Tuning(operator::TuningFlags),
    /// Type these commands at a prompt, with history and completion
    Shell,
}

pub async fn run(remote: &Remote, command: Command) -> ExitCode {
    let outcome = match command {
        Command::Get { key } => keys::get(remote, &key).await,
        Command::Put { key, value, deadline, keep_expiry } => {
            let expiry = deadline.expiry().or(keep_expiry.then_some(Expiry::Keep));
            keys::put(remote, &key, &value, expiry).await
        }
        Command::Patch { key, patch } => keys::patch(remote, &key, &patch).await,
        Command::Expire { key, deadline, never } => {
            expiry::set(remote, &key, deadline, never).await
        }
        Command::Expiry { key } => expiry::get(remote, &key).await,
        Command::Delete { key } => keys::delete(remote, &key).await,
        Command::Scan(flags) => scan::run(remote, flags).await,
        Command::Count(bounds) => ranges::count(remote, bounds).await,
        Command::DeleteRange { bounds, all } => ranges::delete(remote, bounds, all).await,
        Command::Txn { file } => keys::txn(remote, &file).await,
        Command::Load { files } => procedures::load(remote, &files).await,
        Command::Modules { command } => procedures::modules(remote, command).await,
        Command::Call { function, args, dry_run } => {
            procedures::call(remote, &function, &args, dry_run).await
        }
        Command::Eval { source, args, dry_run } => {
            procedures::eval(remote, &source, &args, dry_run).await
        }
        Command::Watch(flags) => follow::watch(remote, flags).await,
        Command::Live(flags) => follow::live(remote, flags).await,
        Command::Import(flags) => import::run(remote, *flags).await,
        Command::Export(flags) => export::run(remote, flags).await,
        Command::Backup { file } => backup::backup(remote, &file).await,
        Command::Restore(flags) => backup::restore(remote, flags).await,
        Command::Status => operator::status(remote).await,
        Command::Running { command } => operator::running(remote, command).await,
        Command::Cluster { command } => cluster::run(remote, command).await,
        Command::Tuning(flags) => operator::tuning(remote, flags).await,
        Command::Shell => shell::run(remote).await,
    };
    match outcome {
        Ok(()) | Err(Failure::ReaderLeft) => ExitCode::SUCCESS,
        Err(Failure::Message(message)) => {
            output::tell("error", &message);
            ExitCode::FAILURE
        }
    }
}
