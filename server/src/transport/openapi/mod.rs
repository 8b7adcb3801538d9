//! The OpenAPI document at `/openapi.json`. Its schemas come from the types in `proto`.

mod operation;

use serde_json::{Value, json};

pub(super) use operation::{JSON, Operation, TEXT, schema};

pub(super) fn document(operations: impl Iterator<Item = Operation>) -> Value {
    let mut paths = json!({});
    for operation in operations {
        operation.add_to(&mut paths);
    }
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "tinedb",
            "summary": env!("CARGO_PKG_DESCRIPTION"),
            "description": "A JSON body is read whatever its Content-Type. Write an integer field \
                as 5, not 5.0. Any error undoes the whole transaction.",
            "version": env!("CARGO_PKG_VERSION"),
            "license": {"name": env!("CARGO_PKG_LICENSE"), "identifier": env!("CARGO_PKG_LICENSE")},
        },
        "paths": paths,
        // The empty alternative is a server without tokens.
        "security": [{"bearer": []}, {}],
        "components": {
            "schemas": tinedb_proto::schema::components(),
            "responses": operation::error_responses(),
            "securitySchemes": {"bearer": {
                "type": "http",
                "scheme": "bearer",
                "description": "A token from the server's --token-file, if it has one. A \
                    read-only token gets `forbidden` for any write.",
            }},
        },
    })
}
