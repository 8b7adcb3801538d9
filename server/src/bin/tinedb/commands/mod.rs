//! The commands that talk to a running server. Each prints JSON on standard output, and anything
//! meant for people on standard error.

mod export;
mod failure;
mod import;
mod input;
mod lines;
mod output;
mod progress;
mod remote;
mod requests;

use std::path::PathBuf;
use std::process::ExitCode;

use failure::{Failure, Result};
use remote::Remote;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a key's value
    Get {
        /// The key
        #[arg(allow_negative_numbers = true)]
        key: String,
        #[command(flatten)]
        remote: Remote,
    },
    /// Store a value under a key
    Put {
        /// The key
        #[arg(allow_negative_numbers = true)]
        key: String,
        /// The value; a string needs its double quotes, as in '"text"'
        #[arg(allow_hyphen_values = true)]
        json: String,
        #[command(flatten)]
        remote: Remote,
    },
    /// Remove a key
    Delete {
        /// The key
        #[arg(allow_negative_numbers = true)]
        key: String,
        #[command(flatten)]
        remote: Remote,
    },
    /// Print the keys of a range with their values
    Scan(requests::ScanFlags),
    /// Run a list of operations as one transaction
    Txn {
        /// A body for POST /v1/txn; - is standard input
        file: PathBuf,
        #[command(flatten)]
        remote: Remote,
    },
    /// Store a Luau module under the file's stem
    Load {
        /// Source that returns a table of functions
        #[arg(value_name = "FILE.luau")]
        file: PathBuf,
        #[command(flatten)]
        remote: Remote,
    },
    /// Run a stored procedure as one transaction, and print what it returns
    Call {
        /// The procedure
        #[arg(value_name = "MODULE.FUNCTION")]
        function: String,
        /// Its arguments
        #[arg(value_name = "JSON", allow_hyphen_values = true)]
        args: Vec<String>,
        #[command(flatten)]
        remote: Remote,
    },
    /// Store the rows of a CSV, TSV or JSON file, or an export, as one transaction
    Import(import::Flags),
    /// Print one snapshot as JSON Lines, which import reads back
    Export(export::Flags),
    /// Print the tuner's state, or change its mode
    Tuning(requests::TuningFlags),
}

pub async fn run(command: Command) -> ExitCode {
    let outcome = match command {
        Command::Get { key, remote } => requests::get(&remote, &key).await,
        Command::Put { key, json, remote } => requests::put(&remote, &key, &json).await,
        Command::Delete { key, remote } => requests::delete(&remote, &key).await,
        Command::Scan(flags) => requests::scan(flags).await,
        Command::Txn { file, remote } => requests::txn(&remote, &file).await,
        Command::Load { file, remote } => requests::load(&remote, &file).await,
        Command::Call { function, mut args, remote } => {
            let remote = remote.overridden_by(&mut args);
            requests::call(&remote, &function, &args).await
        }
        Command::Import(flags) => import::run(flags).await,
        Command::Export(flags) => export::run(flags).await,
        Command::Tuning(flags) => requests::tuning(flags).await,
    };
    match outcome {
        Ok(()) | Err(Failure::ReaderLeft) => ExitCode::SUCCESS,
        Err(Failure::Message(message)) => {
            output::tell("error", &message);
            ExitCode::FAILURE
        }
    }
}
