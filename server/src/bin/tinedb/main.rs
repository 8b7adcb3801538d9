//! The `tinedb` binary: the server, and the commands that talk to one.

mod commands;
mod examples;
mod formats;
mod serve;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use clap_complete::Shell;
use commands::Remote;

#[global_allocator]
static ALLOCATOR: tinedb::Allocator = tinedb::Allocator;

/// A transactional in-memory key-value server that runs one transaction on every core.
#[derive(Parser)]
#[command(name = "tinedb", version, after_help = examples::GENERAL)]
enum Command {
    /// Run the server
    Serve(Box<serve::Flags>),
    #[command(flatten)]
    Client(Box<commands::Command>),
    /// Print a script that completes these commands and their flags in a shell
    Completions {
        /// The shell
        shell: Shell,
    },
}

/// Each command that talks to a server also has the flags that name one.
fn command_line() -> clap::Command {
    Command::command().mut_subcommands(|command| {
        let examples = examples::of(command.get_name());
        let command = command.after_help(examples);
        match commands::Command::has_subcommand(command.get_name()) {
            true => Remote::augment_args(command).args_override_self(true),
            false => command,
        }
    })
}

#[tokio::main]
async fn main() -> ExitCode {
    let words = commands::flags_after_command(std::env::args_os().skip(1));
    let matches = command_line().get_matches_from(["tinedb".into()].into_iter().chain(words));
    match Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()) {
        Command::Serve(flags) => serve::run(*flags).await,
        Command::Client(command) => {
            let (_, matches) = matches.subcommand().expect("a command was given");
            let remote = Remote::from_arg_matches(matches).unwrap_or_else(|error| error.exit());
            commands::run(&remote, *command).await
        }
        Command::Completions { shell } => {
            // Through a buffer, because the generator panics if its reader has left.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command_line(), "tinedb", &mut script);
            io::stdout().write_all(&script).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_is_explained_and_those_of_serve_have_a_variable() {
        for command in command_line().get_subcommands() {
            assert!(command.get_about().is_some(), "{command}");
            for flag in command.get_arguments() {
                let name = flag.get_id().as_str();
                assert!(flag.get_help().is_some(), "{command} {name}");
                if command.get_name() == "serve" {
                    let variable = format!("TINEDB_{}", flag.get_long().unwrap());
                    let variable = variable.to_uppercase().replace('-', "_");
                    assert_eq!(flag.get_env(), Some(variable.as_ref()));
                }
            }
        }
    }
}
