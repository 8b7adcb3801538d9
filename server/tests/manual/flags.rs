//! The page of flags lists exactly those that `tinedb serve` has.

use std::collections::BTreeSet;

use crate::in_repository;
use crate::terminal::Terminal;

/// The flag at the start of each line, after `lead`.
fn flags<'t>(text: &'t str, lead: &str) -> BTreeSet<&'t str> {
    let lines = text.lines().filter_map(|line| line.strip_prefix(lead));
    lines.filter_map(|rest| rest.split([' ', '`']).next()).collect()
}

#[test]
fn every_flag_of_serve_has_a_row() {
    let help = Terminal::new().run("tinedb serve --help");
    let page = std::fs::read_to_string(in_repository("docs/flags.md")).unwrap();
    let (real, listed) = (flags(&help, "      --"), flags(&page, "| `--"));
    assert!(real.contains("listen"), "{help}");
    let differences: Vec<_> = real.symmetric_difference(&listed).collect();
    assert!(differences.is_empty(), "docs/flags.md and `serve --help` differ in {differences:?}");
}
