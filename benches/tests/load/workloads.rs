//! Every workload runs, in every form, and keeps its invariants.

use serde_json::Value;

use crate::fixture::{complaint, report, run, server, start};

/// A fixed rate makes the number of requests independent of the machine's speed, as long as they
/// fit in one batch.
fn send(url: &str, requests: u64, flags: &str) -> Value {
    let pace =
        format!("--clients 2 --pipeline {requests} --rate {} --duration 250ms", requests * 4);
    let report = report(run(url, &format!("{flags} {pace} --json")));
    assert_eq!(report["failed"], 0, "{flags}: {report}");
    assert!(report["committed"].as_u64().unwrap() > 0, "{flags}: {report}");
    report
}

fn in_every_form(requests: u64, flags: &str) -> Value {
    let server = server();
    for ordering in ["strong", "weak"] {
        let flags = format!("{flags} --futures 3 --ordering {ordering}");
        let report = send(&server.url(), requests, &flags);
        assert!(report["futures"].as_u64().unwrap() > 0, "{flags}: {report}");
    }
    let report = send(&server.url(), requests, flags);
    assert_eq!(report["futures"], 0);
    report
}

#[test]
fn bank() {
    in_every_form(40, "--workload bank --size 50 --length 5 --writes 50");
    in_every_form(20, "--workload bank-log --size 50 --length 5 --writes 50");
}

#[test]
fn sums_and_look_ups() {
    for workload in ["sum-keys", "sum-scan", "sum-scan --no-read-only", "lookup --length 10"] {
        in_every_form(4, &format!("--workload {workload} --size 1234"));
    }
}

#[test]
fn interest_alone_and_beside_rivals() {
    in_every_form(4, "--workload interest --size 1234");
    let server = server();
    for form in [
        "--futures 0",
        "--futures 16 --exactly-once",
        "--map-range",
        "--map-range --ordering weak",
        "--transport http",
    ] {
        let flags = "--workload interest --size 300 --rival-transfers 500 --rival-puts 500";
        let report = report(run(&server.url(), &format!("{flags} {form} --duration 200ms --json")));
        for kind in ["job", "transfer", "put"] {
            assert!(report["kinds"][kind]["committed"].as_u64().unwrap() > 0, "{form}: {report}");
        }
        assert_eq!((&report["failed"], &report["clients"]), (&0.into(), &1.into()), "{report}");
    }
}

#[test]
fn documents_of_one_shape_and_of_many() {
    for names in ["", "--varied-names"] {
        let server = server();
        for (job, has_futures) in [
            ("doc-rewrite", false),
            ("doc-rewrite --map-range", true),
            ("doc-sum", false),
            ("doc-sum --no-fields", false),
            ("doc-sum --map-range", true),
        ] {
            let report = send(&server.url(), 2, &format!("--workload {job} --size 1234 {names}"));
            assert_eq!(report["futures"] != 0, has_futures, "{job}: {report}");
        }
    }
}

#[test]
fn vacation() {
    in_every_form(100, "--workload vacation-low --size 20 --length 8");
    in_every_form(100, "--workload vacation-high --size 20 --length 8");
}

#[test]
fn tpcc() {
    in_every_form(200, "--workload tpcc --size 10");
}

#[test]
fn array() {
    for writes in ["0", "0.01", "50", "90"] {
        in_every_form(10, &format!("--workload array --size 100 --writes {writes}"));
    }
}

#[test]
fn range_and_churn() {
    in_every_form(20, "--workload range --size 200 --writes 10");
    in_every_form(80, "--workload churn --size 20 --writes 50 --length 2");
}

#[test]
fn short_requests_over_both_transports() {
    let server = server();
    for workload in ["pay", "pay-ops", "kv", "kv-zipf", "strings", "bank --futures 2 --length 4"] {
        let flags = format!("--workload {workload} --size 100");
        send(&server.url(), 100, &flags);
        let http = format!("{flags} --transport http --clients 2 --duration 250ms --json");
        let report = report(run(&server.url(), &http));
        assert!(report["committed"].as_u64().unwrap() > 0 && report["failed"] == 0, "{report}");
    }
}

#[test]
fn a_token_is_presented_over_both_transports() {
    let (file, tokens) = (tempfile::NamedTempFile::new().unwrap(), "# for the load\nsesame\n");
    std::fs::write(&file, tokens).unwrap();
    let mut config = tinedb::Config::default();
    config.tokens = Some(tokens.parse().unwrap());
    let server = tinedb::Server::spawn(config).unwrap();
    for transport in ["wire", "http"] {
        let flags = format!("--workload pay --size 10 --duration 10ms --transport {transport}");
        assert!(complaint(run(&server.url(), &flags)).contains("token"));
        let flags = format!("{flags} --json --token-file {}", file.path().display());
        assert!(report(run(&server.url(), &flags))["committed"].as_u64().unwrap() > 0);
    }
}

#[test]
fn generators_share_the_loading_and_the_server() {
    let server = server();
    let flags = "--workload range --size 5000 --clients 1 --duration 100ms --exactly-once --json";
    for generator in [(); 3].map(|()| start(&server.url(), flags)) {
        report(generator.wait_with_output().unwrap());
    }
}

#[test]
fn the_table_has_a_row_for_each_kind_of_request() {
    let server = server();
    let output = run(&server.url(), "--workload kv --size 10 --pipeline 50 --duration 250ms");
    let table = String::from_utf8(output.stdout).unwrap();
    for start in ["get ", "put ", "all ", "the invariants hold"] {
        assert!(table.lines().any(|line| line.starts_with(start)), "{table}");
    }
}

#[test]
fn flags_that_cannot_work_are_refused_by_name() {
    let server = server();
    report(run(&server.url(), "--workload kv --size 10 --duration 0s --json"));
    for (flags, cause) in [
        ("kv --size 20", "in size [10], not [20]"),
        ("kv --futures 2", "no use for --futures"),
        ("bank --rival-puts 5", "no use for --rival-puts"),
        ("interest --map-range --futures 2", "cannot be used with"),
        ("interest --plain-script", "not for tinedb"),
        ("doc-sum --flat", "not for tinedb"),
        ("doc-rewrite --no-fields", "no use for --no-fields"),
        ("kv --transport http --resend-writes", "need --transport wire"),
        ("bank --warehouses 2", "no use for --warehouses"),
        ("bank --transport http --exactly-once", "need --transport wire"),
        ("bank --duration 5", "such as 500ms"),
        ("bank --writes 101", "from 0 to 100"),
        ("bank --token-file /nonexistent", "cannot read --token-file"),
    ] {
        let message = complaint(run(&server.url(), &format!("--workload {flags}")));
        assert!(message.contains(cause), "{flags}: {message}");
    }
}
