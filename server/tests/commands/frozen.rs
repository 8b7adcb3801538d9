//! Every command gives up on a server that has stopped answering, and says what is known.

use std::net::TcpListener;

use crate::BANK;
use crate::binary::Shell;
use crate::proxy::{Fate, Frame, Proxy};

const UNCHANGED: &str = "nothing was changed";
const UNKNOWN: &str = "the outcome is unknown";

/// Each command, how many replies it gets before the server freezes, and what it must then say.
const COMMANDS: &[(&str, usize, &str)] = &[
    ("get a", 0, UNCHANGED),
    ("scan", 0, UNCHANGED),
    ("modules", 0, UNCHANGED),
    ("status", 0, UNCHANGED),
    ("running", 0, UNCHANGED),
    ("tuning", 0, UNCHANGED),
    ("export", 1, UNCHANGED),
    ("backup new", 1, UNCHANGED),
    ("import rows.csv --key {id}", 1, UNCHANGED),
    ("restore old", 2, UNCHANGED),
    ("put a 1", 0, UNKNOWN),
    ("delete a", 0, UNKNOWN),
    ("txn add.json", 0, UNKNOWN),
    ("load bank.luau", 0, UNKNOWN),
    ("call bank.echo", 0, UNKNOWN),
    ("eval 1", 0, UNKNOWN),
    ("modules remove bank", 0, UNKNOWN),
    ("running cancel 1", 0, UNKNOWN),
    ("tuning --auto", 0, UNKNOWN),
];

fn prepared() -> Shell {
    let shell = Shell::new();
    shell.write("rows.csv", "id\n1\n");
    shell.write("add.json", r#"{"ops":[{"op":"add","key":"a","by":1}]}"#);
    shell.write("bank.luau", BANK);
    shell.run("backup old").json();
    shell
}

#[test]
fn a_server_that_is_frozen_from_the_start_has_changed_nothing() {
    let (shell, frozen) = (prepared(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = frozen.local_addr().unwrap();
    for (line, ..) in COMMANDS {
        let ran = shell.run(&format!("{line} --url {address} --silence-timeout 20ms"));
        ran.failed_with(&["does not answer", UNCHANGED]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_freezes_midway_leaves_only_a_write_in_doubt() {
    let (shell, mut running) = (prepared(), Vec::new());
    for &(line, mut replies, phrase) in COMMANDS {
        let proxy = Proxy::to(shell.server.address()).await;
        proxy.follow(move |frame| match (frame, replies) {
            (_, 0) => Fate::Swallow,
            (Frame::Request, _) => Fate::Pass,
            (Frame::Reply, _) => {
                replies -= 1;
                Fate::Pass
            }
        });
        let line = format!("{line} --url {} --silence-timeout 3s", proxy.url);
        running.push((shell.command(&line).spawn().unwrap(), line, phrase, proxy));
    }
    for (command, line, phrase, _proxy) in running {
        let output = command.wait_with_output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(1), "{line}");
        assert!(said.contains(phrase) && said.contains("--silence-timeout"), "{line}: {said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_import_whose_commit_is_not_answered_is_in_doubt() {
    let shell = prepared();
    let proxy = Proxy::to(shell.server.address()).await;
    let client = tinedb_client::Client::connect(shell.server.url()).await.unwrap();
    let runtime = tokio::runtime::Handle::current();
    proxy.follow(move |_| {
        let stored = tokio::task::block_in_place(|| runtime.block_on(client.get("1")));
        stored.unwrap().map_or(Fate::Pass, |_: tinedb_client::Value| Fate::Swallow)
    });
    let line = format!("import rows.csv --key {{id}} --url {} --silence-timeout 3s", proxy.url);
    shell.run(&line).failed_with(&[UNKNOWN]);
}
