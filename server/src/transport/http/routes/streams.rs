//! The routes that answer with Server-Sent Events.

use serde_json::json;
use tinedb_proto::ErrorCode::{HistoryLost, LimitExceeded, NotFound, OutOfMemory, Overloaded};

use super::Route;
use crate::transport::http::events::{self, MEDIA_TYPE};
use crate::transport::openapi::{Operation, schema};

const WATCH_EVENTS: &str = "Server-Sent Events, each with JSON as its data. `items`: \
    {items: [{key, value}]}, only with `initial`. `ready`: {version}; every later commit follows. \
    `commit`: {version, changes: [{key, value, expired?}], more?}; the value of a delete is null, and \
    with `more` the next event goes on with the same commit. `progress`: {version}, when nothing else \
    is sent. `error`: {error}, which ends the stream. An event's `id` is a cursor.";

const LIVE_EVENTS: &str = "Server-Sent Events, each with JSON as its data. `result`: \
    {version, result, stats}, at once and whenever the result has changed. `error`: {error}, if the \
    procedure fails; the stream goes on.";

pub(super) fn all() -> Vec<Route> {
    let text = || json!({"type": "string"});
    vec![
        Route::answering(
            events::watch,
            Operation::new("GET /v1/watch", "watch", "Follow the commits to a key or a range")
                .query("key", "Only this key; not with the three bounds.", schema("Key"))
                .query("prefix", "Only keys that begin with this.", text())
                .query("start", "Only keys from this one on.", text())
                .query("end", "Only keys below this one.", text())
                .query(
                    "initial",
                    "Begin with what the range holds, unless the watch resumes.",
                    json!({"type": "boolean"}),
                )
                .query("after", "Resume just after the event with this `id`.", text())
                .parameter(json!({
                    "name": "Last-Event-ID", "in": "header", "schema": text(),
                    "description": "As `after`, which it overrides.",
                }))
                .gives_as(WATCH_EVENTS, MEDIA_TYPE, text())
                .fails_with(&[HistoryLost, Overloaded, OutOfMemory]),
        ),
        Route::answering(
            events::live,
            Operation::new("GET /v1/live", "live", "Follow the result of a read-only procedure")
                .parameter(json!({
                    "name": "function", "in": "query", "required": true, "schema": text(),
                    "description": "The procedure, as `module.name`.", "example": "counter.bump",
                }))
                .query("args", "Its arguments, as a JSON array.", text())
                .gives_as(LIVE_EVENTS, MEDIA_TYPE, text())
                .fails_with(&[NotFound, LimitExceeded, Overloaded, OutOfMemory]),
        ),
    ]
}
