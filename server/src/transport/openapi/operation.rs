//! Builds OpenAPI's description of one method on one path.

use serde_json::{Value, json};
use tinedb_proto::{ErrorCode, MAX_IDEMPOTENCY_KEY_BYTES};

use crate::transport::http::JSON;

pub(super) const TEXT: &str = "text/plain";

pub(super) struct Operation {
    method: String,
    path: &'static str,
    fields: Value,
}

impl Operation {
    /// `route` is a method and a path, such as `GET /v1/kv`.
    pub(super) fn new(route: &'static str, id: &str, summary: &str) -> Self {
        let (method, path) = route.split_once(' ').expect("a route has a method and a path");
        let fields = json!({"operationId": id, "summary": summary, "parameters": []});
        Self { method: method.to_lowercase(), path, fields }.fails_with(&[
            ErrorCode::BadRequest,
            ErrorCode::Unauthorized,
            ErrorCode::Forbidden,
            ErrorCode::Internal,
        ])
    }

    pub(super) fn tag(mut self, tag: &str) -> Self {
        self.fields["tags"] = json!([tag]);
        self
    }

    pub(super) fn without_token(mut self) -> Self {
        self.fields["security"] = json!([]);
        if let Some(responses) = self.fields["responses"].as_object_mut() {
            responses.remove(&ErrorCode::Unauthorized.http_status().to_string());
        }
        self
    }

    pub(super) fn parameter(mut self, parameter: Value) -> Self {
        if let Some(parameters) = self.fields["parameters"].as_array_mut() {
            parameters.push(parameter);
        }
        self
    }

    /// The parameter between the path's braces.
    pub(super) fn named_by(self, description: &str, schema: Value, example: &str) -> Self {
        let name = self.path.split(['{', '}']).nth(1);
        self.parameter(json!({
            "name": name, "in": "path", "required": true,
            "description": description, "schema": schema, "example": example,
        }))
        .fails_with(&[ErrorCode::NotFound])
    }

    pub(super) fn query(self, name: &str, description: &str, schema: Value) -> Self {
        let parameter =
            json!({"name": name, "in": "query", "description": description, "schema": schema});
        self.parameter(parameter)
    }

    /// It runs in a transaction, and so under the server's limits.
    pub(super) fn limited(self) -> Self {
        self.fails_with(&[ErrorCode::LimitExceeded, ErrorCode::Overloaded, ErrorCode::Timeout])
    }

    /// It may commit a write, and so takes an idempotency key.
    pub(super) fn commits(self) -> Self {
        self.parameter(json!({
            "name": "Idempotency-Key", "in": "header",
            "description": "Sent again with the same key, the request gets its first reply and \
                applies nothing.",
            "schema": {"type": "string", "minLength": 1, "maxLength": MAX_IDEMPOTENCY_KEY_BYTES},
        }))
        .limited()
        .fails_with(&[ErrorCode::IdempotencyMismatch, ErrorCode::StorageFailed])
    }

    pub(super) fn takes(self, schema_name: &str, example: Value) -> Self {
        self.takes_as(JSON, schema(schema_name), example)
    }

    pub(super) fn takes_as(mut self, media_type: &str, schema: Value, example: Value) -> Self {
        let content = json!({media_type: {"schema": schema, "example": example}});
        self.fields["requestBody"] = json!({"required": true, "content": content});
        self
    }

    pub(super) fn or_no_body(mut self) -> Self {
        self.fields["requestBody"]["required"] = false.into();
        self
    }

    pub(super) fn gives(self, description: &str, schema_name: &str) -> Self {
        self.gives_as(description, JSON, schema(schema_name))
    }

    pub(super) fn gives_as(mut self, description: &str, media_type: &str, schema: Value) -> Self {
        self.fields["responses"]["200"] =
            json!({"description": description, "content": {media_type: {"schema": schema}}});
        self
    }

    pub(super) fn gives_no_body(mut self, status: u16, description: &str) -> Self {
        self.fields["responses"][status.to_string()] = json!({"description": description});
        self
    }

    /// The `id` in its reply is the `id` in the path of each of `operations`.
    pub(super) fn leads_to(mut self, operations: &[&str]) -> Self {
        for &id in operations {
            self.fields["responses"]["200"]["links"][id] =
                json!({"operationId": id, "parameters": {"id": "$response.body#/id"}});
        }
        self
    }

    /// It may answer with the statuses of `codes`.
    pub(super) fn fails_with(mut self, codes: &[ErrorCode]) -> Self {
        for status in codes.iter().map(|code| code.http_status()) {
            self.fields["responses"][status.to_string()] =
                json!({"$ref": format!("#/components/responses/Error{status}")});
        }
        self
    }

    pub(super) fn add_to(self, paths: &mut Value) {
        paths[self.path][self.method] = self.fields;
    }
}

pub(super) fn schema(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

/// One response for each status that an error can have.
pub(super) fn error_responses() -> Value {
    let mut responses = json!({});
    for codes in ErrorCode::ALL.chunk_by(|one, next| one.http_status() == next.http_status()) {
        let names: Vec<_> = codes.iter().map(|code| format!("`{code}`")).collect();
        let response = &mut responses[format!("Error{}", codes[0].http_status())];
        *response = json!({
            "description": format!("The error {}.", names.join(" or ")),
            "content": {JSON: {"schema": schema("ErrorReply")}},
        });
        if codes.contains(&ErrorCode::Overloaded) {
            response["headers"]["Retry-After"] = json!({
                "description": "The seconds to wait before sending the request again.",
                "schema": {"type": "integer"},
            });
        }
    }
    responses
}
