//! Runs the manual's examples as they are written, and compares what they print with what it shows.

mod cookbook_program;
mod flags;
mod monitoring;
mod page;
mod terminal;

use std::path::{Path, PathBuf};

use page::Step;
use terminal::Terminal;

/// As in the binary. Without it a server cannot tell how much memory it uses.
#[global_allocator]
static ALLOCATOR: tinedb::Allocator = tinedb::Allocator;

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn follow(path: &str) -> Terminal {
    let terminal = Terminal::new();
    let mut commands = 0;
    for step in page::steps(&std::fs::read_to_string(in_repository(path)).unwrap()) {
        match step {
            Step::Save { name, content } => terminal.save(&name, &content),
            Step::Run { command, shown } => {
                let printed = if command.contains("--no-buffer") {
                    terminal.run_for_lines(&command, shown.lines().count())
                } else {
                    terminal.run(&command)
                };
                assert!(
                    page::shows(&shown, &printed),
                    "in {path},\n$ {command}\nprints\n{printed}\nbut the page shows\n{shown}"
                );
                commands += 1;
            }
        }
    }
    assert!(commands > 0, "{path} has no console block");
    terminal
}

#[test]
fn the_readme() {
    follow("README.md");
}

#[test]
fn the_tutorial() {
    follow("docs/tutorial.md");
}

/// Its Python runs in client/python/tests, and its JavaScript in server/tests/dashboard.
#[test]
fn the_cookbook() {
    let terminal = follow("docs/cookbook.md");
    let (_, program) = include_str!("cookbook_program.rs").split_once("\n\n").unwrap();
    let page = std::fs::read_to_string(in_repository("docs/cookbook.md")).unwrap();
    assert!(page.contains(&format!("```rust\n{program}```")), "the page has another program");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let news = runtime.block_on(cookbook_program::take_the_lead(&terminal.url()));
    assert_eq!(news.unwrap(), "cy leads with 200");
}

#[test]
fn the_dashboard() {
    follow("docs/dashboard.md");
}

#[test]
fn coming_from_redis() {
    follow("docs/from-redis.md");
}

#[test]
fn expiry() {
    follow("docs/expiry.md");
}
