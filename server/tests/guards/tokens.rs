//! Bearer tokens, full and read-only.

use serde_json::json;
use tinedb::Config;
use tinedb_client::Client;
use tinedb_proto::Action;
use tinedb_proto::ErrorCode::{Forbidden, Unauthorized};

use crate::fixture::{Folder, Process, complaint, delete, eval, eval_with, eventually, fork};
use crate::fixture::{get, printed, put, tinedb};
use crate::session::{Session, TRANSPORTS, Transport, UPGRADE, assert_refused, frame};

const FULL: &str = "secret-full";
const VIEWER: &str = "secret-viewer";
const AUDITOR: &str = "secret-auditor";
const TOKENS: &str = "secret-full\nsecret-viewer read-only\nsecret-auditor read-only\n";

fn guarded() -> Process {
    let folder = Folder::new();
    Process::start(&format!("--enable-sleep --token-file {}", folder.file("tokens", TOKENS)))
}

fn session(server: &Process, transport: Transport, token: &str) -> Session {
    Session::open(server.connect(), transport, Some(token))
}

#[test]
fn everything_but_health_and_the_page_needs_a_token_and_none_is_logged() {
    let server = guarded();
    for line in [
        "GET /v1/kv",
        "PUT /v1/kv/a",
        "POST /v1/txn",
        "POST /v1/txn/begin",
        "GET /v1/modules",
        "GET /v1/tuning",
        "GET /v1/running",
        "GET /v1/wire",
        "GET /metrics",
        "GET /openapi.json",
        "GET /healthz/../metrics",
        "POST /",
    ] {
        for authorization in
            ["X: none", "Authorization: Bearer secret-ful", "Authorization: Bearer"]
        {
            let headers = [authorization, UPGRADE[0], UPGRADE[1]];
            let response = server.connect().send(line, &headers, "1").receive();
            response.error(401, "unauthorized", "token");
            assert!(response.header("www-authenticate").unwrap().starts_with("Bearer"));
            assert!(!response.body.contains("secret"));
        }
    }
    for line in ["GET /healthz", "GET /"] {
        assert_eq!(server.connect().send(line, &[], "").receive().status, 200);
    }
    let lower_case = format!("authorization: bearer  {FULL}");
    let contents = server.connect().send("GET /v1/kv", &[&lower_case], "").receive().ok();
    assert_eq!(contents["items"], json!([]));
    assert!(!server.log().contains("secret"));
}

#[test]
fn no_token_shows_in_debug_output_or_help() {
    let mut config = Config::default();
    config.tokens = Some(TOKENS.parse().unwrap());
    let shown = format!("{config:?} {:?}", tinedb_client::Config::new().token(FULL));
    assert!(!shown.contains("secret"), "{shown}");
    let help = printed(tinedb(&["get", "--help"]).env("TINEDB_TOKEN", FULL));
    assert!(help.contains("TINEDB_TOKEN") && !help.contains("secret"), "{help}");
}

#[test]
fn a_read_only_token_reads_everything_and_writes_nothing() {
    let server = guarded();
    let mut owner = session(&server, Transport::Http, FULL);
    owner.ask("PUT /v1/kv/a", "1").unwrap();
    owner.ask("PUT /v1/modules/m", "return { set = function() kv.put('a', 2) end }").unwrap();
    let detach = json!({"op": "detach", "function": "m.set"});
    let handle = owner.txn(json!([detach])).unwrap()[0].take();
    let writes = [
        put("a", 2),
        delete("a"),
        json!({"op": "add", "key": "a", "by": 1}),
        json!({"op": "call", "function": "m.set"}),
        json!({"op": "join", "handle": handle}),
        detach,
        eval("kv.delete('a')"),
        eval("kv.add('a', 1)"),
        eval("txn.detach(M.main)"),
        eval(&format!("txn.join({handle})")),
        eval_with("function M.set() kv.put('a', 2) end", "txn.fork(M.set):join()"),
    ];
    for transport in TRANSPORTS {
        let mut reader = session(&server, transport, VIEWER);
        for (line, body) in [
            ("PUT /v1/kv/a", "2"),
            ("DELETE /v1/kv/a", ""),
            ("PUT /v1/modules/m", "return {}"),
            ("DELETE /v1/modules/m", ""),
            ("PUT /v1/tuning", r#"{"mode":"auto"}"#),
        ] {
            assert_refused(reader.ask(line, body), Forbidden, "read-only");
        }
        for write in &writes {
            assert_refused(reader.txn(json!([write])), Forbidden, "read-only");
            assert_refused(reader.txn(json!([fork("f", json!([write]))])), Forbidden, "read-only");
            let (open, body) = (reader.begin().unwrap(), json!({"ops": [write]}).to_string());
            assert_refused(reader.ask(&format!("{open}/ops"), &body), Forbidden, "read-only");
        }

        for line in ["GET /v1/kv", "GET /v1/modules", "GET /v1/modules/m", "GET /v1/tuning"] {
            reader.ask(line, "").unwrap();
        }
        let reads = json!({"ops": [get("a"), eval("return kv.get('a')")]}).to_string();
        let reply = reader.ask_keyed(Some("key"), "POST /v1/txn", &reads).unwrap();
        assert_eq!(reply["results"], json!([1, 1]));
        let open = reader.begin().unwrap();
        reader.ask(&format!("{open}/ops"), &reads).unwrap();
        reader.ask_keyed(Some("commit"), &format!("{open}/commit"), "").unwrap();
    }
    // Had the reader left a record, this would be a mismatch.
    owner.ask_keyed(Some("key"), "PUT /v1/kv/b", "1").unwrap();
    let mut reader = session(&server, Transport::Wire, VIEWER);
    reader.connection.write(&frame(Action::Forget { idempotency_keys: ["key".into()].into() }));
    assert_refused(reader.receive_frame(), Forbidden, "read-only");
}

#[test]
fn a_read_only_token_cannot_touch_anothers_transaction() {
    let server = guarded();
    for (transport, token) in TRANSPORTS.into_iter().flat_map(|it| [(it, FULL), (it, AUDITOR)]) {
        let mut owner = session(&server, transport, token);
        let mut reader = session(&server, transport, VIEWER);
        let open = owner.begin().unwrap();
        for (step, body) in [("ops", r#"{"ops":[]}"#), ("commit", ""), ("rollback", "")] {
            assert_refused(reader.ask(&format!("{open}/{step}"), body), Forbidden, "another token");
        }
        // A bad request ends a transaction, but only one's own.
        let empty_key = json!({"ops": [get("")]}).to_string();
        reader.ask(&format!("{open}/ops"), &empty_key).unwrap_err();
        session(&server, Transport::Http, VIEWER).ask(&format!("{open}/ops"), "{").unwrap_err();
        owner.ask(&format!("{open}/commit"), "").unwrap();
    }
}

#[test]
fn a_read_only_token_cannot_cancel() {
    let server = guarded();
    let (mut sleeper, header) = (server.connect(), format!("Authorization: Bearer {FULL}"));
    sleeper.send("POST /v1/txn", &[&header], json!({"ops": [eval("txn.sleep(6e4)")]}).to_string());
    let mut reader = session(&server, Transport::Http, VIEWER);
    let mut id = json!(null);
    eventually("it is listed", || {
        id = reader.ask("GET /v1/running", "").unwrap()["transactions"][0]["id"].clone();
        !id.is_null()
    });
    let cancel = format!("POST /v1/running/{id}/cancel");
    assert_refused(reader.ask(&cancel, ""), Forbidden, "read-only");
    session(&server, Transport::Http, FULL).ask(&cancel, "").unwrap();
    sleeper.receive().error(409, "cancelled", "");
}

#[test]
fn with_tokens_any_host_passes_but_no_foreign_origin() {
    let server = guarded();
    let token = format!("Authorization: Bearer {FULL}");
    let send = |headers: &[&str]| server.connect().send("PUT /v1/kv/a", headers, "1").receive();
    send(&[&token, "Host: db.example", "Origin: https://db.example"]).done();
    send(&["Host: db.example"]).error(401, "unauthorized", "token");
    send(&[&token, "Origin: https://shop.example"]).error(403, "forbidden", "Origin");
}

#[test]
fn a_token_file_that_cannot_be_used_stops_the_start() {
    let folder = Folder::new();
    let empty = folder.file("empty", "\n");
    for path in [&empty, &format!("{empty}.missing")] {
        let message =
            complaint(&mut tinedb(&["serve", "--listen=127.0.0.1:0", "--token-file", path]));
        assert!(message.contains("--token-file") && message.contains(path), "{message}");
    }
}

#[tokio::test]
async fn the_client_and_the_commands_send_a_token() {
    let server = guarded();
    let connect =
        |token| Client::connect_with(&server.url, tinedb_client::Config::new().token(token));
    assert_eq!(Client::connect(&server.url).await.unwrap_err().code(), Some(Unauthorized));
    assert_eq!(connect("wrong").await.unwrap_err().code(), Some(Unauthorized));
    let smuggling = connect("secret-full\r\nX: y").await.unwrap_err().to_string();
    assert!(smuggling.contains("ASCII") && !smuggling.contains("secret"), "{smuggling}");
    let owner = connect(FULL).await.unwrap();
    owner.put_module("m", "return { echo = function(it) return it end }").await.unwrap();
    let reader = connect(VIEWER).await.unwrap();
    assert_eq!(reader.put("a", 1).await.unwrap_err().code(), Some(Forbidden));
    for number in 0..100 {
        assert_eq!(reader.call::<i64>("m.echo", [number]).await.unwrap(), number);
    }

    let folder = Folder::new();
    let file = folder.file("token", &format!("\u{feff}# mine\r\n{VIEWER} read-only\r\n"));
    let run = |arguments: &[&str]| {
        let mut command = tinedb(arguments);
        command.env("TINEDB_URL", &server.url);
        command
    };
    assert!(complaint(&mut run(&["get", "a"])).contains("--token"));
    printed(run(&["put", "a", "1"]).env("TINEDB_TOKEN", FULL));
    assert_eq!(printed(&mut run(&["get", "a", "--token-file", &file])), "1");
    assert!(printed(&mut run(&["export", "--token", VIEWER])).contains(r#""key":"a""#));
    let backup = folder.file("backup", r#"{"key":"b","value":1}"#);
    assert!(complaint(&mut run(&["import", &backup, "--token", VIEWER])).contains("forbidden"));
    let read_only =
        complaint(run(&["delete", "a", "--token-file", &file]).env("TINEDB_TOKEN", FULL));
    assert!(read_only.contains("forbidden"), "{read_only}");
    let call = ["call", "--url", &server.url, "m.echo", "-1", "--token", FULL];
    assert_eq!(printed(&mut tinedb(&call)), "-1");
}
