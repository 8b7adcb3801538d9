//! SIGHUP.

use std::io::Read;

use serde_json::json;
use tinedb_proto::ErrorCode::{Forbidden, Unauthorized};

use crate::fixture::{Folder, Process, eventually, get};
use crate::session::{Session, Transport, assert_refused};
use crate::tls::Identity;

#[test]
fn a_server_with_nothing_to_reload_lives_on() {
    let server = Process::start("");
    server.hang_up("has neither");
    server.session(Transport::Http).ask("PUT /v1/kv/a", "1").unwrap();
}

#[test]
fn tokens_are_read_again_and_a_bad_file_keeps_the_old_ones() {
    let folder = Folder::new();
    let tokens = folder.file("tokens", "old\nkept\ndemoted\nviewer read-only");
    let server = Process::start(&format!("--token-file {tokens}"));
    let open = |transport, token| Session::open(server.connect(), transport, Some(token));
    let put = |token| open(Transport::Http, token).ask("PUT /v1/kv/a", "1");
    let [old, mut kept, demoted] = ["old", "kept", "demoted"].map(|it| open(Transport::Wire, it));
    let viewing = open(Transport::Http, "viewer").begin().unwrap();

    folder.file("tokens", "viewer read-only\nnew\nkept\ndemoted read-only");
    server.hang_up("reloaded the tokens");
    put("new").unwrap();
    assert_refused(put("old"), Unauthorized, "--token-file");
    assert_refused(put("demoted"), Forbidden, "read-only");
    for mut revoked in [old, demoted] {
        assert_eq!(revoked.connection.0.read(&mut [0]).unwrap(), 0);
    }
    kept.ask("PUT /v1/kv/a", "2").unwrap();
    let (ops, read) = (format!("{viewing}/ops"), json!({"ops": [get("a")]}).to_string());
    assert_refused(open(Transport::Http, "demoted").ask(&ops, &read), Forbidden, "");
    open(Transport::Http, "viewer").ask(&ops, &read).unwrap();

    for bad in ["", "other\ntwo words"] {
        folder.file("tokens", bad);
        server.hang_up("kept the tokens");
        put("new").unwrap();
        assert_refused(put("other"), Unauthorized, "--token-file");
    }
}

#[test]
fn a_waiter_stops_when_its_token_is_removed() {
    let folder = Folder::new();
    let tokens = folder.file("tokens", "old read-only\nkept");
    let server = Process::start(&format!("--token-file {tokens}"));
    let open = |transport, token| Session::open(server.connect(), transport, Some(token));
    let wait = |mut session: Session| {
        let ops = json!([{"op": "check", "key": "go", "exists": true, "wait": true}]);
        std::thread::spawn(move || session.txn(ops))
    };
    let [old, kept] = ["old", "kept"]
        .map(|token| [Transport::Http, Transport::Wire].map(|it| wait(open(it, token))));
    eventually("all four wait", || {
        let listed = open(Transport::Http, "kept").ask("GET /v1/running", "").unwrap();
        listed["transactions"].as_array().unwrap().len() == 4
    });

    folder.file("tokens", "kept");
    server.hang_up("reloaded the tokens");
    old.into_iter().for_each(|it| assert_refused(it.join().unwrap(), Unauthorized, "token"));
    open(Transport::Http, "kept").ask("PUT /v1/kv/go", "1").unwrap();
    kept.into_iter().for_each(|it| _ = it.join().unwrap().unwrap());
}

#[tokio::test]
async fn the_certificate_is_read_again_and_half_a_change_keeps_the_old_one() {
    let (old, new) = (Identity::issued("127.0.0.1"), Identity::issued("127.0.0.1"));
    let folder = Folder::new();
    let (cert, key) = (folder.file("cert", &old.certificate), folder.file("key", &old.key));
    let server = Process::start(&format!("--tls-cert {cert} --tls-key {key}"));

    folder.file("cert", &new.certificate);
    server.hang_up("kept the certificate");
    let earlier = old.connect(&server.url).await.unwrap();

    folder.file("key", &new.key);
    server.hang_up("reloaded the certificate");
    new.connect(&server.url).await.unwrap();
    old.connect(&server.url).await.unwrap_err();
    earlier.put("a", 1).await.unwrap();
}
