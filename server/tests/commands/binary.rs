//! Runs the real binary against a server and a folder of its own.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;
use tinedb::{Config, Server};

pub struct Shell {
    pub server: Server,
    folder: TempDir,
}

pub struct Ran(Output);

impl Shell {
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(configure: impl FnOnce(&mut Config)) -> Self {
        Self { server: crate::server_with(configure), folder: TempDir::new().unwrap() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    /// `tinedb` with the words of `line`, which has no quoting.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tinedb"));
        command.args(line.split_whitespace()).env("TINEDB_URL", self.server.url());
        command.current_dir(&self.folder);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, line: &str) -> Ran {
        self.pipe("", line)
    }

    pub fn pipe(&self, input: impl AsRef<[u8]>, line: &str) -> Ran {
        let mut child = self.command(line).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_ref()).unwrap();
        Ran(child.wait_with_output().unwrap())
    }

    /// The keys under `prefix` with their values, as one object.
    pub fn stored(&self, prefix: &str) -> Value {
        let scan = self.run(&format!("scan --prefix={prefix}")).json();
        let items = scan["items"].as_array().unwrap().iter();
        items
            .map(|it| (&it["key"].as_str().unwrap()[prefix.len()..], it["value"].clone()))
            .collect()
    }
}

impl Ran {
    /// Standard output, of a command that must have succeeded.
    #[track_caller]
    pub fn text(&self) -> &str {
        assert!(self.0.status.success(), "{}", self.notes());
        std::str::from_utf8(&self.0.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(self.text()).unwrap()
    }

    pub fn notes(&self) -> &str {
        std::str::from_utf8(&self.0.stderr).unwrap()
    }

    #[track_caller]
    pub fn noted(&self, phrases: &[&str]) -> &Self {
        let notes = self.notes();
        assert!(phrases.iter().all(|it| notes.contains(it)), "not all of {phrases:?} in: {notes}");
        self
    }

    #[track_caller]
    pub fn failed_with(&self, phrases: &[&str]) {
        assert!(matches!(self.0.status.code(), Some(1 | 2)), "{:?}", self.0);
        assert_eq!(String::from_utf8_lossy(&self.0.stdout), "");
        self.noted(phrases);
    }
}
