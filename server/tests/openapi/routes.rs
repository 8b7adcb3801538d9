//! The document's methods, headers and tokens are the server's.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tinedb_proto::{ErrorCode, wire};

use crate::fixture::{Api, TOKEN, elements, members};

#[test]
fn the_methods_are_those_that_each_path_allows() {
    let api = Api::new();
    for (path, methods) in members(&api.document["paths"]) {
        let refusal = api.request(&format!("TRACE {}", path.replace(['{', '}'], "")), "");
        let allow = refusal.header("allow").expect(path).to_lowercase();
        let allowed: BTreeSet<_> = allow.split(',').filter(|&it| it != "head").collect();
        assert_eq!(allowed, members(methods).map(|(method, _)| method).collect(), "{path}");
    }
}

#[test]
fn a_token_is_needed_exactly_where_the_document_says() {
    let api = Api::new();
    for operation in api.operations() {
        let is_refused = api.send_example(operation, "1", &[]).status == 401;
        let fields = operation.fields;
        assert_eq!(is_refused, fields["security"] != json!([]), "{}", operation.path);
        assert_eq!(is_refused, fields["responses"].get("401").is_some(), "{}", operation.path);
    }
}

#[test]
fn an_upgrade_needs_exactly_the_headers_that_the_document_requires() {
    let api = Api::new();
    let headers = || elements(&api.document["paths"][wire::PATH]["get"]["parameters"]);
    let line = |header: &Value| {
        format!("{}: {}", header["name"].as_str().unwrap(), header["example"].as_str().unwrap())
    };
    for left_out in headers() {
        let others: Vec<_> = headers().filter(|&header| header != left_out).map(line).collect();
        let sent: Vec<_> = others.iter().map(String::as_str).chain([TOKEN]).collect();
        let status = api.connect().send("GET /v1/wire", &sent, "").receive().status;
        assert_eq!(status != 101, left_out["required"] == true, "{left_out}");
    }
}

#[test]
fn every_error_code_is_listed_under_its_status() {
    let api = Api::new();
    for code in ErrorCode::ALL {
        let status = code.http_status().to_string();
        let response = api.operations().find_map(|it| it.fields["responses"].get(&status));
        let description = &api.resolve(response.expect(&status))["description"];
        assert!(description.as_str().unwrap().contains(code.as_str()), "{code}: {description}");
    }
}

#[test]
fn a_precondition_is_evaluated_where_the_document_says_and_refused_elsewhere() {
    let api = Api::new();
    api.request("PUT /v1/kv/alice", "1").done();
    for operation in api.operations() {
        let is_described =
            elements(&operation.fields["parameters"]).any(|it| it["name"] == "If-Match");
        let status = api.send_example(operation, "1", &[TOKEN, "If-Match: \"other\""]).status;
        assert_eq!(status, if is_described { 412 } else { 400 }, "{}", operation.path);
    }
}
