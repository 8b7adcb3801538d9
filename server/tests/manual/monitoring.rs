//! A query for a series that does not exist is no error to Prometheus: its alert just never fires.

use crate::in_repository;
use crate::terminal::Terminal;

#[test]
fn the_alerts_and_panels_use_only_metrics_and_codes_that_exist() {
    let metrics = Terminal::new().run("curl localhost:7070/metrics");
    for path in ["deploy/prometheus/alerts.yml", "deploy/grafana/dashboard.json"] {
        let text = std::fs::read_to_string(in_repository(path)).unwrap().replace('\\', "");
        let words = text.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        let names: Vec<_> = words.filter(|word| word.starts_with("tinedb_")).collect();
        assert!(!names.is_empty(), "{path}");
        for name in names {
            let is_named = |line: &str| line.split([' ', '{']).next() == Some(name);
            assert!(metrics.lines().any(is_named), "{path} uses {name}");
        }
        let selectors = text.split("{code=").skip(1).map(|rest| rest.split('"').nth(1).unwrap());
        for code in selectors.flat_map(|codes| codes.split('|')) {
            assert!(metrics.contains(&format!("code=\"{code}\"")), "{path} uses {code}");
        }
    }
}
