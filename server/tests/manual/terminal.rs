//! A reader's shell: an empty folder, `tinedb` on the path, and a fresh server.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use tempfile::TempDir;
use tinedb::{Config, Server};

pub struct Terminal {
    server: Server,
    folder: TempDir,
}

impl Terminal {
    pub fn new() -> Self {
        let server = Server::spawn(Config::default()).unwrap();
        let terminal = Self { server, folder: TempDir::new().unwrap() };
        terminal.save(".variables", "");
        // At a terminal, curl shows no progress meter for a short reply.
        terminal.save(".curlrc", "no-progress-meter");
        terminal
    }

    pub fn url(&self) -> String {
        self.server.url()
    }

    pub fn save(&self, name: &str, content: &str) {
        fs::write(self.folder.path().join(name), content).unwrap();
    }

    /// What `command` prints on both streams. The variables that it sets are kept for the next.
    pub fn run(&self, command: &str) -> String {
        String::from_utf8(self.bash(command).output().unwrap().stdout).unwrap().trim().into()
    }

    /// The first `count` lines of a curl that follows a stream, and so would never end.
    pub fn run_for_lines(&self, command: &str, count: usize) -> String {
        let mut curl = self.bash(&format!("exec {command} --max-time 60"));
        let mut curl = curl.stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(curl.stdout.take().unwrap()).lines().take(count);
        let printed = lines.map(Result::unwrap).collect::<Vec<_>>().join("\n");
        curl.kill().unwrap();
        curl.wait().unwrap();
        printed
    }

    fn bash(&self, command: &str) -> Command {
        let command = command.replace(":7070", &format!(":{}", self.server.address().port()));
        let script = format!("exec 2>&1; set -a; . ./.variables\n{command}\nexport -p >.variables");
        let binaries = Path::new(env!("CARGO_BIN_EXE_tinedb")).parent().unwrap();
        let mut bash = Command::new("bash");
        bash.args(["-c", &script])
            .current_dir(&self.folder)
            .env_clear()
            .env("PATH", format!("{}:{}", binaries.display(), env::var("PATH").unwrap()))
            .env("HOME", self.folder.path())
            .env("TINEDB_URL", self.server.url());
        bash
    }
}
