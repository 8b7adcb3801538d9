//! The document's schemas have the fields that the server reads and writes.

use std::collections::BTreeSet;
use std::time::Instant;

use serde_json::{Value, json};

use crate::fixture::{Api, TOKEN, elements, members};
use crate::http::{PATIENCE, Response};

fn names(object: &Value) -> BTreeSet<&str> {
    members(object).map(|(name, _)| name).collect()
}

/// Stricter than a validator, which lets a reply have members that its schema does not name.
fn assert_described(api: &Api, value: &Value, schema: &Value) {
    let schema = api.resolve(schema);
    if let Some(properties) = schema.get("properties") {
        assert!(names(value).is_subset(&names(properties)), "{value} outgrew {schema}");
        for name in elements(&schema["required"]) {
            assert!(value.get(name.as_str().unwrap()).is_some(), "{value} lacks {name}");
        }
        members(value).for_each(|(name, member)| assert_described(api, member, &properties[name]));
    }
    elements(value).for_each(|element| assert_described(api, element, &schema["items"]));
}

fn await_long_transaction(api: &Api) -> String {
    let started = Instant::now();
    loop {
        if let Some(txn) = api.request("GET /v1/running", "").ok()["transactions"].get(0) {
            return txn["id"].to_string();
        }
        assert!(started.elapsed() < PATIENCE, "no transaction became long");
        std::thread::yield_now();
    }
}

#[test]
fn every_example_succeeds_with_the_reply_described() {
    let api = Api::new();
    let source = "return { main = function() txn.sleep(60000) end }";
    let mut sleeper = api.connect();
    let sleep = json!({"ops": [{"op": "eval", "source": source}]});
    sleeper.send("POST /v1/txn", &[TOKEN], sleep.to_string());
    let long_id = await_long_transaction(&api);

    // The sleeper holds the workers until it is cancelled, which is before `/v1/txn` in this order.
    for operation in api.operations().filter(|it| !it.path.starts_with("/v1/cluster")) {
        let name = &operation.fields["operationId"];
        api.request("PUT /v1/kv/alice", "100").done();
        api.request("PUT /v1/modules/counter", "return { bump = function() end }").ok();
        let open = api.request("POST /v1/txn/begin", "").ok();
        let is_open = operation.path.starts_with("/v1/txn");
        let id = if is_open { open["id"].as_str().unwrap() } else { &long_id };

        let reply = api.send_example(operation, id, &[TOKEN]);
        assert!(reply.status < 300, "{name}: {reply:?}");
        let described = operation.fields["responses"].get(reply.status.to_string());
        let content = &described.unwrap_or_else(|| panic!("{name}: {reply:?}"))["content"];
        let media_type = reply.header("content-type").and_then(|it| it.split(';').next());
        assert_eq!(names(content), media_type.into_iter().collect(), "{name}");
        if let Some(json) = content.get("application/json") {
            assert_described(&api, &reply.ok(), &json["schema"]);
        }
    }
}

#[test]
fn an_error_with_every_member_is_described() {
    let api = Api::new();
    let source = "return { main = function() txn.abort(1) end }";
    let abort = json!({"ops": [{"op": "eval", "source": source}]});
    let error = api.request("POST /v1/txn", &abort.to_string()).error(422, "aborted", "");
    assert_eq!(names(&error), names(&api.document["components"]["schemas"]["Error"]["properties"]));
}

/// The names that the refusal of an unknown one offers after `lead`.
fn offered(refusal: Response, lead: &str) -> BTreeSet<String> {
    let error = refusal.error(400, "bad_request", lead);
    let (_, list) = error["message"].as_str().unwrap().split_once(lead).unwrap();
    let words = list.split(['`', ',', ' ']).filter(|word| !["", "and"].contains(word));
    words.map(str::to_owned).collect()
}

/// The fields of an object, or of all the variants of a choice between objects.
fn fields<'a>(variants: impl IntoIterator<Item = &'a Value>) -> BTreeSet<String> {
    let variants = variants.into_iter().inspect(|it| assert_eq!(it["additionalProperties"], false));
    variants.flat_map(|variant| names(&variant["properties"])).map(str::to_owned).collect()
}

#[test]
fn the_operations_and_their_fields_are_the_decoders() {
    let api = Api::new();
    let refuse = |op: Value| api.request("POST /v1/txn", &json!({"ops": [op]}).to_string());
    let variants = &api.document["components"]["schemas"]["Op"]["oneOf"];
    let kind = |variant: &Value| variant["properties"]["op"]["const"].as_str().unwrap().to_owned();

    let kinds: BTreeSet<_> = elements(variants).map(kind).collect();
    assert_eq!(kinds, offered(refuse(json!({"op": "other"})), "one of"));
    for name in kinds {
        let mut taken = offered(refuse(json!({"op": name, "other": 1})), "takes");
        taken.insert("op".into());
        assert_eq!(taken, fields(elements(variants).filter(|it| kind(it) == name)), "{name}");
    }
}

#[test]
fn the_fields_of_bodies_and_queries_are_the_decoders() {
    let api = Api::new();
    for (line, name) in [
        ("POST /v1/txn", "TxnRequest"),
        ("POST /v1/txn/begin", "Options"),
        ("POST /v1/txn/1/ops", "OpsRequest"),
        ("PUT /v1/tuning", "TuningSetting"),
    ] {
        let schema = &api.document["components"]["schemas"][name];
        let described =
            schema.get("oneOf").map_or_else(|| fields([schema]), |it| fields(elements(it)));
        assert_eq!(offered(api.request(line, r#"{"other": 1}"#), "takes"), described, "{name}");
    }

    let parameters = elements(&api.document["paths"]["/v1/kv"]["get"]["parameters"]);
    let described = parameters.map(|it| it["name"].as_str().unwrap().to_owned()).collect();
    assert_eq!(offered(api.request("GET /v1/kv?other=1", ""), "takes"), described);
}

#[test]
fn every_reference_leads_somewhere_and_no_description_is_rustdoc() {
    fn walk(api: &Api, node: &Value) {
        api.resolve(node);
        assert!(!node["description"].as_str().is_some_and(|text| text.contains("[`")), "{node}");
        members(node).map(|(_, it)| it).chain(elements(node)).for_each(|it| walk(api, it));
    }
    let api = Api::new();
    walk(&api, &api.document);
}
