//! Clients that are slow, silent, too many, or deaf.

use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use serde_json::json;
use tinedb_client::Client;
use tinedb_proto::{ErrorCode, Reply};

use crate::fixture::{MIB, Process, eventually, text};
use crate::http::Connection;
use crate::session::{Session, TRANSPORTS, Transport, action, frame};

/// Reads until the server closes the connection, and gives what came.
#[track_caller]
fn rest_of(mut connection: Connection) -> Vec<u8> {
    let mut rest = Vec::new();
    if let Err(error) = connection.0.read_to_end(&mut rest) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
    rest
}

fn bytes_of(transport: Transport, line: &str, body: &str) -> Vec<u8> {
    match transport {
        Transport::Wire => frame(action(line, body)),
        Transport::Http => {
            let length = body.len();
            format!("{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n{body}")
                .into()
        }
    }
}

#[tokio::test]
async fn a_connection_too_many_is_told_so_and_the_others_go_on() {
    let server = Process::start("--max-connections 2");
    let mut sessions = TRANSPORTS.map(|transport| server.session(transport));

    let mut extra = server.connect();
    extra.send("GET /v1/kv", &[], "").receive().error(503, "overloaded", "--max-connections");
    assert_eq!(rest_of(extra), b"");
    let refused = Client::connect(&server.url).await.unwrap_err();
    assert_eq!(refused.code(), Some(ErrorCode::Overloaded));

    sessions.iter_mut().for_each(|session| _ = session.ask("PUT /v1/kv/a", "1").unwrap());
    drop(sessions);
    eventually("there is a place", || {
        server.connect().send("GET /v1/kv/a", &[], "").receive().status == 200
    });
}

#[test]
fn a_client_that_stops_in_a_request_is_let_go() {
    let server = Process::start("--client-timeout 500ms");
    let request = |transport| bytes_of(transport, "PUT /v1/kv/a", &text(MIB));
    let (silent, mut in_head, mut in_body) = (server.connect(), server.connect(), server.connect());
    in_head.write(&request(Transport::Http)[..20]);
    in_body.write(&request(Transport::Http)[..MIB / 2]);
    let (mut idle, mut in_frame) =
        (server.session(Transport::Wire), server.session(Transport::Wire));
    in_frame.connection.write(&request(Transport::Wire)[..MIB / 2]);

    assert_eq!(rest_of(silent), b"");
    rest_of(in_head);
    in_body.receive().error(400, "bad_request", "--client-timeout");
    rest_of(in_frame.connection);
    assert_eq!(idle.ask("GET /v1/kv", "").unwrap()["items"], json!([]));
}

#[test]
fn a_client_that_trickles_is_let_go() {
    let server = Process::start("--client-timeout 500ms");
    for transport in TRANSPORTS {
        let mut connection = server.session(transport).connection;
        connection.write(&bytes_of(transport, "PUT /v1/kv/a", &text(MIB))[..MIB / 2]);
        eventually("the server hangs up", || connection.0.get_mut().write_all(b"x").is_err());
    }
}

#[test]
fn silent_connections_cost_little() {
    let server = Process::start("--max-memory 64MiB");
    let before = server.metric("memory_used_bytes");
    let _silent: Vec<_> = (0..500).map(|_| server.connect()).collect();
    let each = server.metric("memory_used_bytes").saturating_sub(before) / 500;
    assert!(each < 4096, "{each} bytes each");
}

#[test]
fn more_large_requests_than_there_is_room_for_take_turns() {
    let server = Process::start("--max-memory 64MiB");
    for transport in TRANSPORTS {
        let request = bytes_of(transport, "PUT /v1/kv/a", &text(3 * MIB));
        std::thread::scope(|scope| {
            for _ in 0..8 {
                let (mut session, request) = (server.session(transport), &request);
                scope.spawn(move || {
                    session.connection.write(request);
                    match transport {
                        Transport::Wire => assert_eq!(session.receive_frame(), Ok(Reply::Done)),
                        Transport::Http => session.connection.receive().done(),
                    }
                });
            }
        });
        eventually("the old values are freed", || server.metric("memory_used_bytes") < 16 * MIB);
    }
}

#[test]
fn large_requests_that_never_end_cost_bounded_memory() {
    let server = Process::start("--max-memory 64MiB --client-timeout 2s");
    let requests = TRANSPORTS.map(|it| (it, bytes_of(it, "PUT /v1/kv/a", &text(8 * MIB))));
    std::thread::scope(|scope| {
        for (transport, request) in requests.iter().cycle().take(40) {
            let mut connection = server.session(*transport).connection;
            scope.spawn(move || {
                // Either may fail, since the server hangs up on some.
                _ = connection.0.get_mut().write_all(&request[..request.len() - 1]);
                _ = connection.0.read(&mut [0]);
            });
        }
    });
    assert_eq!(server.metric("keys"), 0);
    server.assert_peak_below(160 * MIB);
}

#[test]
fn clients_that_never_read_cost_bounded_memory_and_stop_nobody() {
    let server = Process::start("--max-memory 64MiB --client-timeout 1s");
    server.session(Transport::Http).ask("PUT /v1/kv/a", &text(8 * MIB)).unwrap();
    let deaf: Vec<Session> = (0..40)
        .map(|index| {
            let transport = if index < 3 { Transport::Http } else { Transport::Wire };
            let mut session = server.session(transport);
            session.connection.write(&bytes_of(transport, "GET /v1/kv/a", "").repeat(100));
            session
        })
        .collect();

    let mut session = server.session(Transport::Wire);
    session.ask("PUT /v1/kv/b", "1").unwrap();
    session.connection.write(&bytes_of(Transport::Wire, "GET /v1/kv/a", ""));
    assert!(matches!(session.receive_frame(), Ok(Reply::Value(Some(_)))));
    for mut session in deaf {
        let socket = session.connection.0.get_mut();
        socket.set_write_timeout(Some(Duration::from_millis(1))).unwrap();
        eventually("the server hangs up", || {
            socket.write(b" ").is_err_and(|error| error.kind() != ErrorKind::WouldBlock)
        });
    }
    server.assert_peak_below(280 * MIB);
}
