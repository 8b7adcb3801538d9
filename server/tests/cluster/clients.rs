//! What the Rust client, and that of the first release, make of a failing node.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use tinedb_proto::{Action, ErrorCode, Reply, Request, wire};

use crate::fixture::eventually;
use crate::nodes::{Cluster, Node, block_on};

#[test]
fn the_client_finds_the_leader_and_fails_over_without_applying_anything_twice() {
    let mut cluster = Cluster::start(&["--election-timeout", "1s"]);
    cluster.make_leader(2);
    // A client settles for a follower if the leader is slow to answer, as on a busy machine.
    eventually("a new client talks to the leader", || {
        let state = block_on(async { cluster.client().await.cluster().await.unwrap() });
        state.leader == Some(state.node)
    });
    block_on(async {
        let client = cluster.client().await;
        for (round, fault) in (1..).zip(["pause", "isolate", "kill"]) {
            let node = client.cluster().await.unwrap().node;
            let node = cluster.nodes.iter().position(|it| it.name == *node).unwrap();
            let adds = futures_util::future::join_all((0..200).map(|_| client.add("n", 1)));
            let fail = async {
                tokio::task::yield_now().await;
                match fault {
                    "pause" => cluster[node].signal(Signal::STOP),
                    "isolate" => cluster.network.isolate(node),
                    _ => cluster[node].kill(),
                }
            };
            let (sums, ()) = tokio::join!(adds, fail);
            let mut sums: Vec<_> = sums.into_iter().map(Result::unwrap).collect();
            sums.sort();
            assert!(sums.into_iter().eq((round - 1) * 200 + 1..=round * 200), "{fault}");
            if fault != "kill" {
                cluster[node].signal(Signal::CONT);
                cluster.network.heal();
                cluster[node].await_ready();
            }
            assert_eq!(client.get("n").await.unwrap(), Some(round * 200));
        }
    });
}

/// Asks for no notes, as the first release's client does not.
pub fn send_as_released(node: &Node, action: Action, key: Option<&str>) -> TcpStream {
    let mut socket = TcpStream::connect(node.address).unwrap();
    let head = format!(
        "GET /v1/wire HTTP/1.1\r\nHost: {}\r\nUpgrade: {}\r\n\r\n",
        node.address,
        wire::PROTOCOL
    );
    socket.write_all(head.as_bytes()).unwrap();
    let mut reply = Vec::new();
    while !reply.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        socket.read_exact(&mut byte).unwrap();
        reply.extend(byte);
    }
    let mut frame = Vec::new();
    wire::encode_request(&mut frame, 1, &Request::new(action, key.map(Into::into))).unwrap();
    socket.write_all(&frame).unwrap();
    socket
}

/// `None` if the connection is closed instead.
pub fn reply(mut socket: TcpStream) -> Option<Result<Reply, ErrorCode>> {
    let mut header = [0; wire::HEADER_BYTES];
    socket.read_exact(&mut header).ok()?;
    let mut body = vec![0; wire::Header::parse(&header).unwrap().body_bytes];
    socket.read_exact(&mut body).unwrap();
    Some(wire::decode_reply(&body).unwrap().map_err(|error| error.code))
}

#[test]
fn the_released_client_is_never_told_that_a_write_failed_which_may_still_commit() {
    let cluster = Cluster::start(&["--election-timeout", "1s"]);
    let [leader, follower, _] = cluster.roles();
    let put = || Action::Put { key: "a".into(), value: 1.into() };
    assert_eq!(
        reply(send_as_released(&cluster[follower], put(), Some("1"))),
        Some(Ok(Reply::Done))
    );

    cluster.network.isolate(leader);
    let in_doubt = send_as_released(&cluster[leader], put(), None);
    eventually("it has noticed", || cluster[leader].state()["leader"].is_null());
    let [resent, refused] =
        [Some("2"), None].map(|key| send_as_released(&cluster[leader], put(), key));
    assert_eq!(
        [in_doubt, resent, refused].map(reply),
        [None, None, Some(Err(ErrorCode::NoLeader))]
    );
}
