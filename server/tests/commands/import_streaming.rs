//! A large file takes little memory in the command, whichever way it arrives.

#![cfg(target_os = "linux")]

use std::io::Write;
use std::process::Child;
use std::time::Duration;

use crate::binary::Shell;

const ROWS: usize = 3000;
const CELL_BYTES: usize = 10_000;

/// The most memory of its own, apart from its mapped program, that `child` is seen to hold.
fn peak_bytes(mut child: Child) -> usize {
    let mut peak_kib = 0;
    while child.try_wait().unwrap().is_none() {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
        let kib = line.and_then(|line| line.trim_end_matches("kB").trim().parse().ok());
        peak_kib = peak_kib.max(kib.unwrap_or(0));
        std::thread::sleep(Duration::from_millis(5));
    }
    let output = child.wait_with_output().unwrap();
    let summary: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(summary["keys"], ROWS);
    peak_kib << 10
}

#[test]
fn a_table_on_standard_input_and_an_array_on_one_line_are_streamed() {
    let (shell, cell) = (Shell::new(), "x".repeat(CELL_BYTES));
    let records = Vec::from_iter((0..ROWS).map(|id| format!(r#"{{"id":{id},"n":"{cell}"}}"#)));
    shell.write("rows.json", format!("[{}]", records.join(",")));
    let array = shell.command("import rows.json --key {id}").spawn().unwrap();

    let mut table = shell.command("import - --key t{id}").spawn().unwrap();
    let mut input = table.stdin.take().unwrap();
    std::thread::spawn(move || {
        writeln!(input, "id,n").unwrap();
        (0..ROWS).for_each(|id| writeln!(input, "{id},{cell}").unwrap());
    });
    for watcher in [array, table].map(|child| std::thread::spawn(|| peak_bytes(child))) {
        let peak = watcher.join().unwrap();
        assert!((1..ROWS * CELL_BYTES).contains(&peak), "{peak} bytes");
    }
}
