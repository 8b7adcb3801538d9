//! Sends the same requests over HTTP or over the wire, so that one test covers both.

use std::io::Read;

use serde_json::{Value, json};
use tinedb_proto::wire::{self, HEADER_BYTES, Header};
use tinedb_proto::{Action, Error, ErrorCode, Limits, Reply, Request, Result, Scan, json};

use crate::http::Connection;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Http,
    Wire,
}

pub const TRANSPORTS: [Transport; 2] = [Transport::Http, Transport::Wire];
pub const UPGRADE: [&str; 2] = ["Connection: upgrade", "Upgrade: tinedb-wire/1"];

pub struct Session {
    pub connection: Connection,
    transport: Transport,
    headers: Vec<String>,
}

impl Session {
    pub fn open(mut connection: Connection, transport: Transport, token: Option<&str>) -> Self {
        let headers = Vec::from_iter(token.map(|token| format!("Authorization: Bearer {token}")));
        if transport == Transport::Wire {
            let headers: Vec<_> = headers.iter().map(String::as_str).chain(UPGRADE).collect();
            assert_eq!(connection.send("GET /v1/wire", &headers, "").receive().status, 101);
        }
        Self { connection, transport, headers }
    }

    /// `line` is an HTTP method and target. A reply without JSON gives null.
    pub fn ask(&mut self, line: &str, body: &str) -> Result<Value> {
        self.ask_keyed(None, line, body)
    }

    pub fn txn(&mut self, ops: Value) -> Result<Value> {
        let reply = self.ask("POST /v1/txn", &json!({"ops": ops}).to_string());
        reply.map(|mut reply| reply["results"].take())
    }

    /// Gives the start of the lines of the new transaction's requests.
    pub fn begin(&mut self) -> Result<String> {
        let reply = self.ask("POST /v1/txn/begin", "")?;
        Ok(format!("POST /v1/txn/{}", reply["id"].as_str().unwrap()))
    }

    pub fn ask_keyed(&mut self, key: Option<&str>, line: &str, body: &str) -> Result<Value> {
        if self.transport == Transport::Wire {
            self.connection.write(&frame(Request::new(action(line, body), key.map(Into::into))));
            let reply = json::encode_reply(&self.receive_frame()?);
            return Ok(serde_json::from_slice(&reply).unwrap_or_default());
        }
        let key = key.map(|key| format!("Idempotency-Key: {key}"));
        let headers: Vec<_> = self.headers.iter().chain(&key).map(String::as_str).collect();
        let response = self.connection.send(line, &headers, body).receive();
        let mut reply: Value = serde_json::from_str(&response.body).unwrap_or_default();
        if response.status < 300 {
            return Ok(reply);
        }
        let error: Error = serde_json::from_value(reply["error"].take()).unwrap();
        assert_eq!(response.status, error.code.http_status());
        Err(error)
    }

    pub fn receive_frame(&mut self) -> Result<Reply> {
        let mut header = [0; HEADER_BYTES];
        self.connection.0.read_exact(&mut header).unwrap();
        let mut body = vec![0; Header::parse(&header).unwrap().body_bytes];
        self.connection.0.read_exact(&mut body).unwrap();
        wire::decode_reply(&body).unwrap()
    }
}

pub fn frame(request: impl Into<Request>) -> Vec<u8> {
    let mut frame = Vec::new();
    wire::encode_request(&mut frame, 1, &request.into()).unwrap();
    frame
}

pub fn action(line: &str, body: &str) -> Action {
    let (method, path) = line.split_once(" /v1/").unwrap();
    let (json, limits) = (body.as_bytes(), &Limits::widest());
    match (method, &path.split('/').collect::<Vec<_>>()[..]) {
        ("GET", ["kv"]) => Action::Scan(Box::new(Scan::all())),
        ("GET", &["kv", key]) => Action::Get { key: key.into() },
        ("DELETE", &["kv", key]) => Action::Delete { key: key.into() },
        ("PUT", &["kv", key]) => {
            Action::Put { key: key.into(), value: json::decode_value(json, limits).unwrap() }
        }
        ("POST", ["txn"]) => {
            let (ops, options) = json::decode_txn(json, limits).unwrap();
            Action::Txn { ops, options }
        }
        ("POST", ["txn", "begin"]) => Action::Begin(json::decode_options(json, limits).unwrap()),
        ("POST", &["txn", id, "ops"]) => {
            Action::Ops { id: id.into(), ops: json::decode_ops(json, limits).unwrap() }
        }
        ("POST", &["txn", id, "commit"]) => Action::Commit { id: id.into() },
        ("POST", &["txn", id, "rollback"]) => Action::Rollback { id: id.into() },
        ("GET", ["modules"]) => Action::ListModules,
        ("GET", &["modules", name]) => Action::GetModule { name: name.into() },
        ("DELETE", &["modules", name]) => Action::DeleteModule { name: name.into() },
        ("PUT", &["modules", name]) => Action::PutModule { name: name.into(), source: body.into() },
        ("GET", ["tuning"]) => Action::GetTuning,
        ("PUT", ["tuning"]) => Action::SetTuning(json::decode_tuning(json, limits).unwrap()),
        _ => panic!("the wire has no {line}"),
    }
}

#[track_caller]
pub fn assert_refused<T>(reply: Result<T>, code: ErrorCode, words: &str) {
    let Err(error) = reply else { panic!("it succeeded, and was to fail with {words:?}") };
    assert!(error.code == code && error.message.contains(words), "no {code} {words:?} in {error}");
}
