//! `tinedb-bench tune`, run as a user runs it.

use std::process::{Command, Output};

use serde_json::Value;

fn tune(arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_tinedb-bench")).arg("tune").args(arguments).output().unwrap()
}

fn runs(arguments: &[&str]) -> Vec<Value> {
    let output = tune(arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice::<Value>(&output.stdout).unwrap()["runs"].as_array().unwrap().clone()
}

/// A file for this many workers, whose throughput grows with t.
fn surface(workers: u64) -> tempfile::NamedTempFile {
    let mut text = String::from("top_level,futures_per_txn,throughput\n");
    for t in 1..=workers {
        text.extend((1..=workers / t).map(|c| format!("{t},{c},{}\n", t * t)));
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

#[test]
fn json_has_each_measurement_and_the_choice_and_is_the_same_each_time() {
    let file = surface(12);
    let path = file.path().to_str().unwrap();
    let arguments = ["--surface", path, "--noise", "0.02", "--runs", "3", "--json"];
    let first = runs(&arguments);
    assert_eq!(first.len(), 3);
    for run in &first {
        assert_eq!(run.as_object().unwrap().keys().collect::<Vec<_>>(), ["chosen", "explored"]);
        assert_eq!(run["explored"][0], serde_json::json!([1, 1]));
        assert_eq!(run["chosen"], serde_json::json!([12, 1]));
    }
    assert_eq!(first, runs(&arguments));
}

#[test]
fn every_strategy_keeps_to_the_space_and_to_thirty_measurements() {
    for workers in [1, 2, 3, 48] {
        let file = surface(workers);
        let path = file.path().to_str().unwrap();
        for run in runs(&["--surface", path, "--runs", "2", "--compare", "--json"]) {
            let explored: Vec<[u64; 2]> = serde_json::from_value(run["explored"].clone()).unwrap();
            assert!(explored.len() <= 30, "{run}");
            assert!(explored.iter().all(|[t, c]| (1..=workers).contains(&(t * c))), "{run}");
            assert!(run["explored"].as_array().unwrap().contains(&run["chosen"]), "{run}");
        }
    }
}

#[test]
fn on_generated_surfaces_the_default_is_within_one_per_cent_and_ahead_of_all_others() {
    let runs = runs(&["--runs", "45", "--compare", "--json"]);
    let mean = |strategy: &Value| {
        let own = runs.iter().filter(|run| run["strategy"] == *strategy);
        own.map(|run| run["shortfall"].as_f64().unwrap()).sum::<f64>() / 45.0
    };
    let default = mean(&"gaussian-process".into());
    assert!(default < 0.01, "{default}");
    assert!(runs.iter().all(|run| default <= mean(&run["strategy"])));
}

#[test]
fn bad_arguments_are_named() {
    let cases = [
        (["--noise", "2"], "0.02 for 2%"),
        (["--noise", "-1"], "0.02 for 2%"),
        (["--runs", "0"], "--runs"),
        (["--strategy", "guess"], "hill-climbing"),
        (["--surface", "missing.csv"], "missing.csv: cannot read"),
    ];
    for (arguments, expected) in cases {
        let output = tune(&arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && message.contains(expected), "{message}");
    }
}
