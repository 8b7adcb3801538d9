//! What the author of a procedure is told beside a reply.

use std::io::Read;

use serde_json::json;
use tinedb_proto::wire::{self, HEADER_BYTES, Header};
use tinedb_proto::{Action, Limits, Op, Options, Reply};

use crate::fixture::{Db, call, eval, fork, join};

const ROUNDS: &str = "\nreturn { id = function() return 9007199254740993 end }";
const WARNING: &str = "ids:2: the integer `9007199254740993` is rounded";

/// The frame that answers `action` on a connection that is upgraded as the released client does it.
fn released_frame(db: &Db, action: Action) -> Vec<u8> {
    let mut connection = db.connect();
    let headers = ["Connection: upgrade", "Upgrade: tinedb-wire/1"];
    assert_eq!(connection.send("GET /v1/wire", &headers, "").receive().status, 101);
    let mut frame = Vec::new();
    wire::encode_request(&mut frame, 1, &action.into()).unwrap();
    connection.write(&frame);
    frame.resize(HEADER_BYTES, 0);
    connection.0.read_exact(&mut frame).unwrap();
    frame.resize(HEADER_BYTES + Header::parse(&frame).unwrap().body_bytes, 0);
    connection.0.read_exact(&mut frame[HEADER_BYTES..]).unwrap();
    frame
}

#[test]
fn storing_a_module_gives_its_warnings_if_it_has_any() {
    let db = Db::new();
    let reply = db.keyed("once", "PUT /v1/modules/ids", ROUNDS).ok();
    assert_eq!(reply["functions"], json!(["id"]));
    assert!(reply["warnings"][0].as_str().unwrap().starts_with(WARNING), "{reply}");
    assert_eq!(db.keyed("once", "PUT /v1/modules/ids", ROUNDS).ok(), reply);
    assert_eq!(db.request("PUT /v1/modules/ids", ROUNDS).ok(), reply);
    let listed = db.request("GET /v1/modules", "").ok();
    assert_eq!(listed, json!({"modules": [{"name": "ids", "functions": ["id"]}]}));
    assert_eq!(db.request("PUT /v1/modules/ids", "return {}").ok(), json!({"functions": []}));
}

#[test]
fn an_eval_warns_of_a_rounded_integer_in_its_output() {
    let db = Db::new();
    let output = |ops| db.txn(ops).ok()["output"].take();
    let (rounds, prints) =
        (eval("return 9007199254740993"), eval("print('a', 9007199254740993 > 0)"));
    let lines = output(json!([rounds]));
    let warning = lines[0].as_str().unwrap_or_default();
    assert!(
        warning.starts_with("warning: eval:1: the integer `9007199254740993` is rounded"),
        "{lines}"
    );
    assert_eq!(
        output(json!([eval("print('first')"), prints, fork("f", json!([rounds])), join("f")])),
        json!(["first", warning, "a\ttrue", warning])
    );

    // A stored module was warned of when it was loaded.
    db.request("PUT /v1/modules/ids", ROUNDS).ok();
    let quiet = json!([call("ids.id", json!([])), eval("total = 9007199254740992")]);
    assert_eq!(output(quiet), json!(null));
}

#[tokio::test]
async fn the_rust_client_gets_the_warnings() {
    let db = Db::new();
    let client = db.client().await;
    let loaded = client.load_module("ids", ROUNDS).await.unwrap();
    assert_eq!(loaded.functions, ["id"]);
    assert!(loaded.warnings.len() == 1 && loaded.warnings[0].starts_with(WARNING), "{loaded:?}");
    assert_eq!(client.put_module("ids", ROUNDS).await.unwrap(), ["id"]);
}

#[test]
fn a_released_client_gets_no_notes() {
    let db = Db::new();
    let mut expected = Vec::new();
    let reply = Ok(Reply::Functions(vec!["id".into()]));
    wire::encode_reply(&mut expected, 1, &reply, &Limits::default());
    let put = Action::PutModule { name: "ids".into(), source: ROUNDS.into() };
    assert_eq!(released_frame(&db, put), expected);

    for end in ["return 1", "error('boom')"] {
        let source = format!("return {{ main = function() print('hi') {end} end }}").into();
        let ops = [Op::Eval { source, args: [].into() }].into();
        let frame = released_frame(&db, Action::Txn { ops, options: Options::new() });
        match wire::decode_reply(&frame[HEADER_BYTES..]).unwrap() {
            Ok(reply) => assert!(matches!(reply, Reply::Txn(_)), "{reply:?}"),
            Err(error) => assert!(error.traceback().is_empty() && error.output().is_empty()),
        }
    }
}
