//! What a person at a terminal sees, and `tinedb shell`.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Child;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use nix::pty::{Winsize, openpty};
use serde_json::json;

use crate::BANK;
use crate::binary::Shell;

const PROMPT: &str = "tinedb> ";

/// A command whose three streams are a terminal 60 columns wide.
struct Terminal {
    child: Child,
    keyboard: File,
    screen: Receiver<Vec<u8>>,
    unread: Vec<u8>,
}

impl Terminal {
    fn run(shell: &Shell, line: &str) -> Self {
        let pty =
            openpty(&Winsize { ws_row: 24, ws_col: 60, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
        let end = || pty.slave.try_clone().unwrap();
        let mut command = shell.command(line);
        command.env("TERM", "xterm").env("TINEDB_HISTORY", shell.path("history"));
        let child = command.stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
        let (keyboard, (shown, screen)) = (File::from(pty.master), channel());
        let mut output = keyboard.try_clone().unwrap();
        std::thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(count @ 1..) = output.read(&mut bytes) {
                let _ = shown.send(bytes[..count].to_vec());
            }
        });
        Self { child, keyboard, screen, unread: Vec::new() }
    }

    /// All that is shown from here up to the end of `text`.
    #[track_caller]
    fn until(&mut self, text: &str) -> String {
        loop {
            let shown = String::from_utf8_lossy(&self.unread).replace('\r', "");
            if let Some(start) = shown.find(text) {
                let (seen, rest) = shown.split_at(start + text.len());
                self.unread = rest.into();
                return seen.to_owned();
            }
            let more = self.screen.recv_timeout(Duration::from_secs(60));
            self.unread.extend(more.unwrap_or_else(|_| panic!("no {text:?} in {shown:?}")));
        }
    }

    /// Types at the next prompt, and waits for `answer`.
    #[track_caller]
    fn enter(&mut self, keys: &str, answer: &str) {
        self.until(PROMPT);
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        self.until(answer);
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn with_bank() -> Shell {
    let shell = Shell::new();
    shell.write("bank.luau", BANK);
    shell.run("load bank.luau").json();
    shell
}

#[test]
fn a_terminal_gets_indented_json_and_tables() {
    let shell = with_bank();
    shell.run(r#"put a {"b":[1]}"#).json();
    let shown = |line, last| Terminal::run(&shell, line).until(last);
    assert_eq!(shown("get a", "\n}\n"), "{\n  \"b\": [\n    1\n  ]\n}\n");
    assert_eq!(shown("modules", "refuse\n"), "MODULE  FUNCTIONS\nbank    deposit, echo, refuse\n");
    assert_eq!(shown("running", "\n"), "ID  STATE  AGE  FUTURES  PROCEDURE\n");
    assert!(shown("status", "iB\n").contains("\nkeys                  1\n"));
    assert_eq!(shown("export", "\n"), shell.run("export").text());
}

#[test]
fn a_bare_scan_stops_at_a_page_and_users_text_stays_text() {
    let shell = Shell::new();
    let line = |key: String| format!("{}\n", json!({ "key": key, "value": "\u{9b}".repeat(90) }));
    let keys = (10..70).map(|number| format!("k{number}")).chain(["\x1b[2J\n".to_owned()]);
    shell.pipe(String::from_iter(keys.map(line)), "import -").json();

    let page = Terminal::run(&shell, "scan").until("--start k59");
    let lines: Vec<_> = page.lines().collect();
    assert_eq!(lines.len(), 52);
    assert!(lines[1].starts_with(r"\u{1b}[2J\n  ") && lines[1].ends_with('…'), "{}", lines[1]);
    assert!(!page.contains(['\x1b', '\u{9b}']) && lines[50].chars().count() == 60);
    Terminal::run(&shell, "scan --limit 100").until("k69");
    assert!(!Terminal::run(&shell, "get k10").until("\n").contains('\u{9b}'));
}

#[test]
fn the_shell_completes_and_remembers() {
    let shell = with_bank();
    shell.run("put account:alice 4100").json();
    let mut terminal = Terminal::run(&shell, "shell");
    terminal.enter("ge\t acc\t\r", "4100\n");
    terminal.enter("call bank.dep\t account:alice 100\r", "4200\n");
    terminal.enter("modules sh\t b\t\r", "return bank\n");
    terminal.enter("lo\t ban\t\r", "\"refuse\"");
    terminal.enter("get missing --token secret\r", "not_found");
    terminal.enter("scan --pre\t acc\t\r", "account:alice  4200\n");
    terminal.enter("\x04", "\n");
    assert!(terminal.child.wait().unwrap().success());
    assert!(!std::fs::read_to_string(shell.path("history")).unwrap().contains("secret"));

    Terminal::run(&shell, "shell").enter("\x1b[A\r", "account:alice  4200\n");
}

#[test]
fn the_shell_runs_a_script_on_the_server_that_it_was_given() {
    let (shell, elsewhere) = (with_bank(), Shell::new());
    let line = format!("--url {} shell", shell.server.url());
    let script =
        "# set up\nput \"a b\" {\"n\": 1}\n\nput s \"1\"\neval kv.get('a b').n + 1\nexit\nput z 1";
    assert_eq!(elsewhere.pipe(script, &line).text(), "{\"ok\":true}\n{\"ok\":true}\n2\n");
    assert_eq!(shell.stored(""), json!({ "a b": { "n": 1 }, "s": "1" }));
    let failing = elsewhere.pipe("get z\nserve\nput a {\n", &line);
    failing.failed_with(&[
        "not_found",
        "outside the shell",
        "invalid JSON",
        "lines 1, 2, 3 failed",
    ]);
}
