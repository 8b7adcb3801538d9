//! Whom a node lets in as a peer.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;
use tinedb_client::{Client, Config};

use crate::fixture::put;
use crate::nodes::{Cluster, SECRET, block_on};

#[test]
fn a_node_with_another_secret_is_refused_and_no_secret_is_sent() {
    let mut cluster = Cluster::start(&[]);
    let stranger = cluster.plan_node();
    cluster[stranger].secret_file = cluster.folder.path().join("other secret");
    std::fs::write(&cluster[stranger].secret_file, "0123456789abcdef0123").unwrap();
    cluster[stranger].entry = vec!["--join".into(), cluster[0].peer_address.to_string()];
    assert!(cluster[stranger].refusal().contains("different secrets"));
    cluster[0].await_log("different secrets");
    assert_eq!(cluster[0].state()["members"].as_array().unwrap().len(), 3);
    assert!(cluster.network.has_carried("node-b") && !cluster.network.has_carried(SECRET));
}

#[test]
fn another_cluster_and_another_node_are_refused_by_name() {
    let (mut cluster, mut other) = (Cluster::start(&[]), Cluster::start(&[]));
    cluster[0].insist(json!([put("whose", "ours")]));
    other[0].insist(json!([put("whose", "theirs")]));
    cluster.make_leader(0);
    other.nodes.iter_mut().for_each(|node| node.kill());
    cluster[1].kill();
    for (impostor, words) in [(1, "to another cluster"), (2, "but reached the node \"node-c\"")] {
        other[impostor].peer_listen = cluster[1].peer_listen;
        other[impostor].start();
        cluster[0].await_log(words);
        other[impostor].kill();
    }
    assert_eq!(cluster[2].get("whose"), "ours");
}

#[test]
fn another_version_and_an_oversized_greeting_are_refused() {
    let mut cluster = Cluster::plan(2, &[]);
    for (greeting, words) in [
        (&b"tinedb-peer/2\0\0"[..], "speaks version 2 of the peer protocol"),
        (b"tinedb-peer/1\0\0\xff\xff", "too long"),
        (b"GET / HTTP/1.1\r\n\r\n", "does not speak"),
    ] {
        // A node warns of strangers only now and then.
        cluster[0].start();
        let mut socket = TcpStream::connect(cluster[0].peer_listen).unwrap();
        socket.write_all(greeting).unwrap();
        _ = socket.read_to_end(&mut Vec::new());
        cluster[0].await_log(words);
        assert!(!cluster[0].is_ready());
        cluster[0].terminate();
    }
}

#[test]
fn peers_speak_tls_when_the_server_does() {
    let mut cluster = Cluster::plan(3, &[]);
    let hosts: Vec<_> = cluster.nodes.iter().map(|node| node.address.ip().to_string()).collect();
    let pair = rcgen::generate_simple_self_signed(hosts).unwrap();
    let [certificate, key] = ["cert", "key"].map(|name| cluster.folder.path().join(name));
    std::fs::write(&certificate, pair.cert.pem()).unwrap();
    std::fs::write(&key, pair.signing_key.serialize_pem()).unwrap();
    for node in &mut cluster.nodes {
        node.variables = vec![
            ("TINEDB_TLS_CERT", certificate.clone().into()),
            ("TINEDB_TLS_KEY", key.clone().into()),
        ];
        node.start();
    }
    block_on(async {
        for (count, node) in (1..).zip(&cluster.nodes) {
            let url = format!("https://{}", node.address);
            let config = Config::new().ca_cert(pair.cert.pem());
            let client = Client::connect_any([&url, &url], config).await.unwrap();
            assert_eq!(client.add("n", 1).await.unwrap(), count);
        }
    });
    assert!(cluster.network.has_carried("tinedb-peer") && !cluster.network.has_carried("node-"));

    let plain = cluster.plan_node();
    cluster[plain].entry = vec!["--join".into(), cluster[0].peer_address.to_string()];
    assert!(cluster[plain].refusal().contains("--tls-cert"));
}
