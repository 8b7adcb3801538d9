//! The measurements of `tinedb-bench` run every case. At this size their figures mean nothing.

use std::process::{Command, Output};

fn run(arguments: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_tinedb-bench")).args(arguments.split(' ')).output().unwrap()
}

#[track_caller]
fn table(arguments: &str) -> String {
    let output = run(arguments);
    let table = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{table}{}", String::from_utf8_lossy(&output.stderr));
    table
}

#[test]
fn every_case_of_growth_runs_to_its_end() {
    let table = table("growth --size 20 --rounds 1 --patience 60");
    assert!(!table.contains("given up"), "{table}");
    for case in ["luau/take_first ", "luau/join_any/weak ", "ops/check ", "requests/get "] {
        assert!(table.lines().any(|row| row.starts_with(case)), "{table}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn every_case_of_memory_runs_to_its_end() {
    let table = table("memory --size 1000 --rounds 1");
    assert_eq!(table.matches(" ≤ ").count(), 4, "{table}");
    assert_eq!(table.matches(", 0 refused").count(), 3, "{table}");
}

#[test]
fn expiry_runs_to_its_end() {
    let table = table("expiry --size 10000 --lead-time 6");
    assert_eq!(table.matches(" ≤ ").count(), 2, "{table}");
}

#[test]
fn every_case_of_writers_runs_to_its_end() {
    let table = table("writers --size 100 --rounds 1");
    assert_eq!(table.matches("speed-up of ").count(), 18, "{table}");
    assert_eq!(table.matches("serial share, ").count(), 2, "{table}");
}

#[test]
fn a_filter_selects_cases_and_must_match_one() {
    assert!(table("growth ops/check --size 1 --rounds 1").contains(" of 1 cases"));
    for command in ["growth", "memory", "writers"] {
        let output = run(&format!("{command} nothing"));
        assert!(String::from_utf8_lossy(&output.stderr).contains("no case has `nothing`"));
    }
}
