//! `tinedb shell`: reads commands a line at a time.
//!
//! Each line runs as a process of its own, so it behaves just as on the command line, and Ctrl-C
//! stops that command but not the shell.

mod completion;
mod line;

use std::env;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::{self, Stdio};

use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};
use tokio::signal::unix::{SignalKind, signal};

use super::output::tell;
use super::{Failure, Remote, Result, flags_after_command};
use completion::Completion;

const HISTORY_LINES: usize = 1000;
const EXITS: [&str; 2] = ["exit", "quit"];
/// The commands of the binary that make no sense here.
const OUTSIDE: [&str; 3] = ["serve", "shell", "completions"];
const INTERRUPTED: &str =
    "interrupted; a transaction that was sent may still commit, and `running` lists the long ones";

enum Outcome {
    Succeeded,
    Failed,
    Exit,
}

pub async fn run(remote: &Remote) -> Result<()> {
    let client = remote.connect().await?;
    if !io::stdin().is_terminal() {
        return run_script(remote);
    }
    // With a handler, Ctrl-C reaches only the command that is running.
    let _interrupts = signal(SignalKind::interrupt()).map_err(broken)?;
    let completion = Completion::new(client);
    tokio::task::block_in_place(|| converse(remote, completion)).map_err(broken)
}

fn converse(remote: &Remote, completion: Completion) -> rustyline::Result<()> {
    let config = Config::builder().completion_type(CompletionType::List);
    let config = config.max_history_size(HISTORY_LINES)?.history_ignore_space(true).build();
    let mut editor = Editor::<_, FileHistory>::with_config(config)?;
    editor.set_helper(Some(completion));
    let mut history = history_file();
    if let Some(path) = &history {
        // There is none at first, and any other trouble shows when a line is saved.
        let _ = editor.load_history(path);
    }
    tell("note", &format!("connected to {}; type help, or exit", remote.url));
    loop {
        let line = match editor.readline("tinedb> ") {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error),
        };
        if !line.contains("--token") && editor.add_history_entry(&line)? {
            history = history.filter(|path| {
                let saved = editor.append_history(path);
                let note = |error| format!("history is not saved in {}: {error}", path.display());
                saved.map_err(|error| tell("note", &note(error))).is_ok()
            });
        }
        if let Outcome::Exit = run_line(remote, &line, Stdio::inherit()) {
            return Ok(());
        }
    }
}

/// Goes on after a line that fails, but then fails at the end.
fn run_script(remote: &Remote) -> Result<()> {
    let mut failed = Vec::new();
    for (index, line) in io::stdin().lines().enumerate() {
        let line = line.map_err(broken)?;
        match run_line(remote, line.trim_start_matches('\u{feff}'), Stdio::null()) {
            Outcome::Succeeded => {}
            Outcome::Failed => failed.push((index + 1).to_string()),
            Outcome::Exit => break,
        }
    }
    match &failed[..] {
        [] => Ok(()),
        [line] => Err(Failure::new(format!("line {line} failed"))),
        lines => Err(Failure::new(format!("lines {} failed", lines.join(", ")))),
    }
}

fn run_line(remote: &Remote, line: &str, input: Stdio) -> Outcome {
    let ran = line::split(line).and_then(|words| {
        let words = flags_after_command(words.into_iter().map(Into::into));
        match words.first().and_then(|name| name.to_str()) {
            None => return Ok(Outcome::Succeeded),
            Some(name) if EXITS.contains(&name) => return Ok(Outcome::Exit),
            Some(name) if OUTSIDE.contains(&name) => {
                return Err(format!("run {name} outside the shell"));
            }
            Some(_) => {}
        }
        let status = env::current_exe().and_then(|program| {
            remote.pass_to(&mut process::Command::new(program)).args(words).stdin(input).status()
        });
        let status = status.map_err(|error| format!("cannot start the command: {error}"))?;
        if status.code().is_none() {
            return Err(INTERRUPTED.to_owned());
        }
        Ok(if status.success() { Outcome::Succeeded } else { Outcome::Failed })
    });
    ran.unwrap_or_else(|message| {
        tell("error", &message);
        Outcome::Failed
    })
}

fn history_file() -> Option<PathBuf> {
    match env::var_os("TINEDB_HISTORY") {
        Some(path) => (!path.is_empty()).then(|| path.into()),
        None => Some(env::home_dir()?.join(".tinedb_history")),
    }
}

fn broken(error: impl std::fmt::Display) -> Failure {
    Failure::new(format!("cannot read a line: {error}"))
}
