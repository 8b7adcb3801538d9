use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;
use tinedb::{Config, Server};
use tinedb_client::Client;

pub fn server() -> Server {
    Server::spawn(Config::default()).unwrap()
}

pub fn start(url: &str, flags: &str) -> Child {
    Command::new(env!("CARGO_BIN_EXE_tinedb-bench"))
        .args(["load", "--url", url])
        .args(flags.split_whitespace())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

pub fn run(url: &str, flags: &str) -> Output {
    start(url, flags).wait_with_output().unwrap()
}

/// The JSON of a run that succeeded.
#[track_caller]
pub fn report(output: Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// The message of a run that failed.
#[track_caller]
pub fn complaint(output: Output) -> String {
    assert!(!output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    String::from_utf8(output.stderr).unwrap()
}

/// Runs Luau statements as one transaction, and gives what they return.
#[tokio::main(flavor = "current_thread")]
pub async fn eval(server: &Server, statements: &str) -> Value {
    let source = format!("return {{ main = function() {statements} end }}");
    Client::connect(server.url()).await.unwrap().eval(source, ()).await.unwrap()
}

/// Returns once the Luau expression is true in the store.
pub fn wait_until(server: &Server, condition: &str) {
    let started = std::time::Instant::now();
    while eval(server, &format!("return {condition}")) != true {
        assert!(started.elapsed().as_secs() < 60, "never true: {condition}");
    }
}

/// Ends a run early, which still reports and checks.
pub fn interrupt(generator: Child) -> Output {
    let kill = format!("kill -INT {}", generator.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    generator.wait_with_output().unwrap()
}
