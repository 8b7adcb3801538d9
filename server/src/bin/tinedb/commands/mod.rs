//! The commands that talk to a running server. Each prints JSON on standard output, and anything
//! meant for people on standard error.

mod backup;
mod bulk;
mod destination;
mod export;
mod failure;
mod import;
mod input;
mod output;
mod progress;
mod remote;
mod requests;
mod words;

use std::path::PathBuf;
use std::process::ExitCode;

use failure::{Failure, Result};
pub use remote::Remote;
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
        /// The value; a string needs its double quotes, as in '"text"'
        #[arg(allow_hyphen_values = true)]
        json: String,
    },
    /// Remove a key
    Delete {
        /// The key
        #[arg(allow_negative_numbers = true)]
        key: String,
    },
    /// Print the keys of a range with their values
    Scan(requests::ScanFlags),
    /// Run a list of operations as one transaction
    Txn {
        /// A body for POST /v1/txn; - is standard input
        file: PathBuf,
    },
    /// Store a Luau module under the file's stem
    Load {
        /// Source that returns a table of functions
        #[arg(value_name = "FILE.luau")]
        file: PathBuf,
    },
    /// Run a stored procedure as one transaction, and print what it returns
    Call {
        /// The procedure
        #[arg(value_name = "MODULE.FUNCTION")]
        function: String,
        /// Its arguments
        #[arg(value_name = "JSON")]
        args: Vec<String>,
    },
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
    /// Print the tuner's state, or change its mode
    Tuning(requests::TuningFlags),
}

pub async fn run(remote: &Remote, command: Command) -> ExitCode {
    let outcome = match command {
        Command::Get { key } => requests::get(remote, &key).await,
        Command::Put { key, json } => requests::put(remote, &key, &json).await,
        Command::Delete { key } => requests::delete(remote, &key).await,
        Command::Scan(flags) => requests::scan(remote, flags).await,
        Command::Txn { file } => requests::txn(remote, &file).await,
        Command::Load { file } => requests::load(remote, &file).await,
        Command::Call { function, args } => requests::call(remote, &function, &args).await,
        Command::Import(flags) => import::run(remote, *flags).await,
        Command::Export(flags) => export::run(remote, flags).await,
        Command::Backup { file } => backup::backup(remote, &file).await,
        Command::Restore(flags) => backup::restore(remote, flags).await,
        Command::Tuning(flags) => requests::tuning(remote, flags).await,
    };
    match outcome {
        Ok(()) | Err(Failure::ReaderLeft) => ExitCode::SUCCESS,
        Err(Failure::Message(message)) => {
            output::tell("error", &message);
            ExitCode::FAILURE
        }
    }
}
