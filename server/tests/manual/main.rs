//! Runs the manual's examples as they are written, and compares what they print with what it shows.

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

fn follow(path: &str) {
    let terminal = Terminal::new();
    let mut commands = 0;
    for step in page::steps(&std::fs::read_to_string(in_repository(path)).unwrap()) {
        match step {
            Step::Save { name, content } => terminal.save(&name, &content),
            Step::Run { command, shown } => {
                let printed = terminal.run(&command);
                assert!(
                    page::shows(&shown, &printed),
                    "in {path},\n$ {command}\nprints\n{printed}\nbut the page shows\n{shown}"
                );
                commands += 1;
            }
        }
    }
    assert!(commands > 0, "{path} has no console block");
}

#[test]
fn the_readme() {
    follow("README.md");
}

#[test]
fn the_tutorial() {
    follow("docs/tutorial.md");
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
