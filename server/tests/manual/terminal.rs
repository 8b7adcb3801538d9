//! A reader's shell: an empty folder, `tinedb` on the path, and a fresh server.

use std::path::Path;
use std::process::Command;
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

    pub fn save(&self, name: &str, content: &str) {
        fs::write(self.folder.path().join(name), content).unwrap();
    }

    /// What `command` prints on both streams. The variables that it sets are kept for the next.
    pub fn run(&self, command: &str) -> String {
        let command = command.replace(":7070", &format!(":{}", self.server.address().port()));
        let script = format!("exec 2>&1; set -a; . ./.variables\n{command}\nexport -p >.variables");
        let binaries = Path::new(env!("CARGO_BIN_EXE_tinedb")).parent().unwrap();
        let output = Command::new("bash")
            .args(["-c", &script])
            .current_dir(&self.folder)
            .env_clear()
            .env("PATH", format!("{}:{}", binaries.display(), env::var("PATH").unwrap()))
            .env("HOME", self.folder.path())
            .env("TINEDB_URL", self.server.url())
            .output()
            .unwrap();
        String::from_utf8(output.stdout).unwrap().trim().into()
    }
}
