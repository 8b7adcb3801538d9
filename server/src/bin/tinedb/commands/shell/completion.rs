//! What Tab offers: commands and flags, and from the server, keys, modules and functions.

use std::time::Duration;

use clap::Subcommand;
use rustyline::completion::{Completer, FilenameCompleter};
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};
use tinedb_client::{Client, Result, Scan, Value};
use tokio::runtime::Handle;

use super::{EXITS, OUTSIDE};
use crate::commands::Command;

const MAX_KEYS: u64 = 50;
/// A prompt must not hang on a server that does.
const TIMEOUT: Duration = Duration::from_secs(2);

pub struct Completion {
    client: Client,
    commands: clap::Command,
    runtime: Handle,
}

impl Completion {
    pub fn new(client: Client) -> Self {
        let commands = Command::augment_subcommands(clap::Command::new("tinedb"));
        Self { client: client.with_timeout(TIMEOUT), commands, runtime: Handle::current() }
    }

    /// Words that may follow `before`, among them all that begin with `partial`.
    async fn candidates(&self, before: &[&str], partial: &str) -> Result<Vec<String>> {
        let command = before.first().and_then(|name| self.commands.find_subcommand(name));
        let names = |command: &clap::Command| {
            Vec::from_iter(command.get_subcommands().map(|it| it.get_name().to_owned()))
        };
        Ok(match (before, command) {
            ([] | ["help"], _) => {
                let all =
                    names(&self.commands).into_iter().chain(["help", EXITS[0]].map(Into::into));
                all.filter(|name| !OUTSIDE.contains(&name.as_str())).collect()
            }
            (_, Some(command)) if partial.starts_with('-') => command
                .get_arguments()
                .filter_map(|it| Some(format!("--{}", it.get_long()?)))
                .collect(),
            (
                ["get" | "put" | "patch" | "delete" | "expire" | "expiry"]
                | [.., "--prefix" | "--start" | "--end"],
                _,
            ) => self.keys(partial).await?,
            (["call"], _) => {
                let modules = self.client.modules().await?;
                let functions = modules.iter().flat_map(|module| {
                    module.functions.iter().map(|function| format!("{}.{function}", module.name))
                });
                functions.collect()
            }
            (["modules", _], _) => {
                self.client.modules().await?.iter().map(|module| module.name.to_string()).collect()
            }
            ([_], Some(command)) => names(command),
            _ => Vec::new(),
        })
    }

    /// The first keys and the last, so that what they have in common is what all have in common.
    async fn keys(&self, prefix: &str) -> Result<Vec<String>> {
        let scan = |scan: Scan| self.client.scan::<Value>(scan.keys_only(true)).collect();
        let first = scan(Scan::prefix(prefix).limit(MAX_KEYS)).await?;
        let last = scan(Scan::prefix(prefix).reverse(true).limit(1)).await?;
        Ok(first.into_iter().chain(last).map(|item| item.key.to_string()).collect())
    }
}

impl Completer for Completion {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        end: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..end].trim_end_matches(|letter: char| !letter.is_whitespace()).len();
        let (before, partial) =
            (Vec::from_iter(line[..start].split_whitespace()), &line[start..end]);
        let takes_file =
            matches!(before[..], ["txn" | "import" | "backup" | "restore"] | ["load", ..]);
        if takes_file && !partial.starts_with('-') {
            let (start, files) = FilenameCompleter::new().complete_path(line, end)?;
            return Ok((start, files.into_iter().map(|file| file.replacement).collect()));
        }
        let mut words =
            self.runtime.block_on(self.candidates(&before, partial)).unwrap_or_default();
        // A name from the server must stay one word, and must not drive the terminal.
        let is_plain =
            |word: &str| !word.contains(|it: char| it.is_whitespace() || it.is_control());
        words.retain(|word| word.starts_with(partial) && is_plain(word));
        words.dedup();
        Ok((start, words))
    }
}

impl Hinter for Completion {
    type Hint = String;
}

impl Highlighter for Completion {}

impl Validator for Completion {}

impl Helper for Completion {}
