//! Every route, with its handler and what it takes and gives. The tests send each example to a server.

use std::sync::Arc;

use axum::extract::Request;
use axum::response::Response;
use serde_json::{Value, json};
use tinedb_proto::ErrorCode::{Cancelled, CheckFailed, Conflict, Internal, NotFound};
use tinedb_proto::ErrorCode::{OutOfMemory, Overloaded, TxnExpired};
use tinedb_proto::wire::{NOTES_HEADER, PROTOCOL};
use tinedb_proto::{Error, MAX_DEADLINE_MS, Result};

use super::{DOCUMENT, Route};
use crate::service::Service;
use crate::transport::dashboard;
use crate::transport::http::calls;
use crate::transport::http::response::with_body;
use crate::transport::http::{cluster, decode, exchange, running, upgrade};
use crate::transport::openapi::{JSON, Operation, TEXT, schema};

pub(super) fn all() -> impl Iterator<Item = Route> {
    let groups = [
        ("keys", keys()),
        ("transactions", transactions()),
        ("modules", modules()),
        ("streams", super::streams::all()),
        ("tuning", tuning()),
        ("cluster", cluster()),
        ("server", server()),
    ];
    groups.into_iter().flat_map(|(tag, group)| {
        group.into_iter().map(move |it| Route { operation: it.operation.tag(tag), ..it })
    })
}

fn text() -> Value {
    json!({"type": "string"})
}

fn count() -> Value {
    json!({"type": "integer", "format": "uint64", "minimum": 0})
}

fn keys() -> Vec<Route> {
    let on_key = |route, id, summary| {
        let description = "The rest of the path, percent-decoded once. It may hold slashes.";
        Operation::new(route, id, summary)
            .named_by(description, schema("Key"), "alice")
            .conditional()
    };
    let flag = || json!({"type": "boolean"});
    let time = |minimum: u64| json!({"type": "integer", "format": "uint64", "minimum": minimum, "maximum": MAX_DEADLINE_MS});
    vec![
        Route::answering(
            exchange::get_key,
            on_key("GET /v1/kv/{key}", "getKey", "Read a key")
                .may_be_stale()
                .limited()
                .gives("Its value.", "StoredValue")
                .gives_etag(),
        ),
        Route::asking(
            decode::put_key,
            on_key("PUT /v1/kv/{key}", "putKey", "Store a value")
                .query("ttl_ms", "The key expires after this many milliseconds.", time(1))
                .query("expires_at_ms", "The key expires at this Unix time.", time(0))
                .query("keep_expiry", "The key keeps the deadline that it has.", flag())
                .commits()
                .takes("StoredValue", json!(100))
                .gives_no_body(204, "Stored."),
        ),
        Route::asking(
            decode::patch_key,
            on_key("PATCH /v1/kv/{key}", "patchKey", "Merge a patch into a value (RFC 7396)")
                .commits()
                .takes_as("application/merge-patch+json", schema("Value"), json!({"paid": true}))
                .gives_no_body(204, "Merged. The key keeps its deadline."),
        ),
        Route::asking(
            decode::delete_key,
            on_key("DELETE /v1/kv/{key}", "deleteKey", "Remove a key")
                .commits()
                .gives_no_body(204, "The key is absent now."),
        ),
        Route::asking(
            decode::scan,
            Operation::new("GET /v1/kv", "scan", "Read one page of a range")
                .may_be_stale()
                .query("prefix", "Only keys that begin with this.", text())
                .query("start", "Only keys from this one on.", text())
                .query("end", "Only keys below this one.", text())
                .query("limit", "At most this many keys.", count())
                .query("reverse", "From the largest key down.", flag())
                .query(
                    "fields",
                    "Only these members of each object: `a,b`, or a JSON array.",
                    text(),
                )
                .query("keys_only", "Leave the values out.", flag())
                .query(
                    "with_expiry",
                    "Add `expires_at_ms` to each key that has a deadline.",
                    flag(),
                )
                .limited()
                .gives("The page, from one snapshot.", "Page"),
        ),
    ]
}

fn transactions() -> Vec<Route> {
    let on_open = |route, id, summary| {
        Operation::new(route, id, summary)
            .named_by("The id that `begin` gave.", json!({"type": "string", "minLength": 1}), "1f")
            .limited()
            .fails_with(&[TxnExpired, Cancelled])
    };
    let transfer = json!({"ordering": "strong", "ops": [
        {"op": "fork", "id": "debit", "ops": [
            {"op": "check", "key": "alice", "min": 30},
            {"op": "add", "key": "alice", "by": -30},
        ]},
        {"op": "fork", "id": "credit", "ops": [{"op": "add", "key": "bob", "by": 30}]},
        {"op": "join", "id": "debit"},
    ]});
    vec![
        Route::asking(
            decode::txn,
            Operation::new("POST /v1/txn", "runTransaction", "Run operations as one transaction")
                .commits()
                .takes("TxnRequest", transfer)
                .gives("Committed. The server itself retries after a conflict.", "TxnReply")
                .fails_with(&[NotFound, Cancelled, CheckFailed]),
        ),
        Route::asking(
            decode::begin,
            Operation::new("POST /v1/txn/begin", "begin", "Open a transaction")
                .limited()
                .takes("Options", json!({"timeout_ms": 5000}))
                .or_no_body()
                .gives("It is open until a commit, a rollback, an error or a time-out.", "Begun")
                .leads_to(&["runOps", "commit", "rollback"])
                .fails_with(&[OutOfMemory]),
        ),
        Route::asking(
            decode::ops,
            on_open("POST /v1/txn/{id}/ops", "runOps", "Run operations in an open transaction")
                .takes("OpsRequest", json!({"ops": [{"op": "get", "key": "alice"}]}))
                .gives("Their results. Others see nothing before the commit.", "Results")
                .fails_with(&[CheckFailed, OutOfMemory])
                .ends_txn_on_error(),
        ),
        Route::asking(
            decode::commit,
            on_open("POST /v1/txn/{id}/commit", "commit", "Commit an open transaction")
                .commits()
                .gives("Committed.", "Commit")
                .fails_with(&[Conflict])
                .ends_txn_on_error(),
        ),
        Route::asking(
            decode::rollback,
            on_open("POST /v1/txn/{id}/rollback", "rollback", "Undo an open transaction")
                .gives_no_body(204, "Undone."),
        ),
    ]
}

fn modules() -> Vec<Route> {
    let on_module = |route, id, summary| {
        let name = json!({
            "type": "string", "minLength": 1, "maxLength": 255,
            "pattern": r"^[^./\x00-\x1f\x7f-\x9f]+$",
        });
        Operation::new(route, id, summary).named_by("Its length is in bytes.", name, "counter")
    };
    let source = "return { bump = function(key: string) return kv.add(key, 1) end }";
    vec![
        Route::asking(
            decode::get_module,
            on_module("GET /v1/modules/{name}", "getModule", "Read a module")
                .may_be_stale()
                .limited()
                .gives_as("Its source.", TEXT, text()),
        ),
        Route::asking(
            decode::put_module,
            on_module("PUT /v1/modules/{name}", "putModule", "Store a Luau module")
                .commits()
                .takes_as(TEXT, text(), source.into())
                .gives("Compiled and stored.", "Functions"),
        ),
        Route::asking(
            decode::delete_module,
            on_module("DELETE /v1/modules/{name}", "deleteModule", "Remove a module")
                .commits()
                .gives_no_body(204, "The module is absent now."),
        ),
        Route::asking(
            decode::list_modules,
            Operation::new("GET /v1/modules", "listModules", "List the modules")
                .may_be_stale()
                .limited()
                .gives("Each module with its functions.", "Modules"),
        ),
        Route::answering(
            calls::procedures,
            Operation::new("GET /v1/procedures", "listProcedures", "Count each procedure's calls")
                .gives("Calls, errors and latency since the server started.", "Procedures"),
        ),
        Route::answering(
            calls::recent,
            Operation::new("GET /v1/calls", "listCalls", "List the latest failed and slow calls")
                .gives("Each with what it waited for.", "RecentCalls"),
        ),
    ]
}

fn tuning() -> Vec<Route> {
    let transaction = json!({
        "type": "object",
        "required": ["id", "procedure", "state", "age_ms", "futures"],
        "properties": {
            "id": count(),
            "procedure": text(),
            "state": {"type": "string", "enum": ["running", "queued", "waiting"]},
            "age_ms": count(),
            "futures": count(),
        },
    });
    let running = json!({
        "type": "object",
        "required": ["transactions"],
        "properties": {"transactions": {"type": "array", "items": transaction}},
    });
    vec![
        Route::asking(
            decode::get_tuning,
            Operation::new("GET /v1/tuning", "getTuning", "Read the tuner's state")
                .gives("The state.", "Tuning"),
        ),
        Route::asking(
            decode::set_tuning,
            Operation::new(
                "PUT /v1/tuning",
                "setTuning",
                "Restart the search, or fix the parallelism",
            )
            .limited()
            .takes("TuningSetting", json!({"mode": "fixed", "top_level": 1, "futures_per_txn": 1}))
            .gives("The state after the change.", "Tuning"),
        ),
        Route::answering(
            running::list,
            Operation::new("GET /v1/running", "listRunning", "List the long transactions")
                .gives_as("Those that run or wait for a worker.", JSON, running),
        ),
        Route::answering(
            running::cancel,
            Operation::new("POST /v1/running/{id}/cancel", "cancel", "Cancel a long transaction")
                .named_by("Its id in `GET /v1/running`.", text(), "1")
                .gives_no_body(204, "It will fail with `cancelled`, unless it commits first."),
        ),
    ]
}

fn cluster() -> Vec<Route> {
    let name = json!({"type": "string", "minLength": 1});
    let node = json!({
        "type": "object", "required": ["node"], "properties": {"node": name},
        "additionalProperties": false,
    });
    vec![
        Route::asking(
            cluster::get,
            Operation::new("GET /v1/cluster", "getCluster", "Read the members and their roles")
                .gives("The cluster as this node sees it.", "ClusterState")
                .fails_with(&[NotFound]),
        ),
        Route::asking(
            cluster::remove_member,
            Operation::new("DELETE /v1/cluster/members/{node}", "removeMember", "Remove a member")
                .named_by("Its name.", name.clone(), "c")
                .limited()
                .gives_no_body(204, "It is no member any more."),
        ),
        Route::asking(
            cluster::transfer_leader,
            Operation::new("PUT /v1/cluster/leader", "transferLeader", "Make a member the leader")
                .limited()
                .takes_as(JSON, node, json!({"node": "b"}))
                .gives_no_body(204, "It leads.")
                .fails_with(&[NotFound]),
        ),
    ]
}

fn server() -> Vec<Route> {
    let header = |name: &str, value: &str, is_required: bool, description: &str| {
        json!({
            "name": name, "in": "header", "required": is_required, "description": description,
            "schema": {"type": "string", "const": value}, "example": value,
        })
    };
    let for_proxies = "HTTP asks for it and a proxy may need it, but the server does not.";
    let health = json!({
        "type": "object", "required": ["status"], "properties": {"status": {"const": "ok"}},
    });
    vec![
        Route::answering(
            upgrade::to_wire,
            Operation::new("GET /v1/wire", "upgrade", "Switch to the Rust client's protocol")
                .parameter(header("Connection", "upgrade", false, for_proxies))
                .parameter(header("Upgrade", PROTOCOL, true, "The protocol and its version."))
                .parameter(header(
                    "Tinedb-Notes",
                    NOTES_HEADER.1,
                    false,
                    "Asks for notes after replies.",
                ))
                .gives_no_body(101, "The connection now carries the wire protocol.")
                .fails_with(&[Overloaded]),
        ),
        Route::answering(
            metrics,
            Operation::new("GET /metrics", "getMetrics", "Read the metrics").gives_as(
                "Prometheus's text format.",
                TEXT,
                text(),
            ),
        ),
        Route::answering(
            |_, _| async { Ok(with_body(JSON, r#"{"status":"ok"}"#)) },
            Operation::new("GET /healthz", "getHealth", "Ask whether the server is running")
                .without_token()
                .gives_as("It is, with or without a leader.", JSON, health.clone()),
        ),
        Route::answering(
            cluster::readiness,
            Operation::new("GET /readyz", "getReadiness", "Ask whether the server can serve")
                .without_token()
                .gives_as("It can.", JSON, health)
                .fails_with(&[tinedb_proto::ErrorCode::NoLeader]),
        ),
        Route::answering(
            |_, _| async { Ok(with_body(JSON, DOCUMENT.as_str())) },
            Operation::new("GET /openapi.json", "getOpenApi", "Read this document").gives_as(
                "OpenAPI 3.1.",
                JSON,
                json!({"type": "object"}),
            ),
        ),
        Route::answering(
            |_, _| async { Ok(dashboard::page()) },
            Operation::new("GET /", "getDashboard", "Open the dashboard").without_token().gives_as(
                "The page.",
                "text/html",
                text(),
            ),
        ),
    ]
}

async fn metrics(service: Arc<Service>, _: Request) -> Result<Response> {
    let text = service.render_metrics().map_err(|error| Error::new(Internal, error.to_string()))?;
    Ok(with_body("text/plain; version=0.0.4; charset=utf-8", text))
}
