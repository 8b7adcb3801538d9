//! Builds OpenAPI's description of one method on one path.

use axum::http::Method;
use serde_json::{Value, json};
use tinedb_proto::{ErrorCode, MAX_IDEMPOTENCY_KEY_BYTES};

pub(crate) const JSON: &str = "application/json";
pub(crate) const TEXT: &str = "text/plain";

pub(crate) struct Operation {
    pub(crate) method: Method,
    pub(crate) path: &'static str,
    pub(crate) is_conditional: bool,
    pub(crate) is_in_txn: bool,
    fields: Value,
}

impl Operation {
    /// `route` is a method and a path, such as `GET /v1/kv`.
    pub(crate) fn new(route: &'static str, id: &str, summary: &str) -> Self {
        let (method, path) = route.split_once(' ').expect("a route has a method and a path");
        let fields = json!({"operationId": id, "summary": summary, "parameters": []});
        let method = method.parse().expect("a method is a word");
        Self { method, path, is_conditional: false, is_in_txn: false, fields }.fails_with(&[
            ErrorCode::BadRequest,
            ErrorCode::Unauthorized,
            ErrorCode::Forbidden,
            ErrorCode::Internal,
        ])
    }

    pub(crate) fn tag(mut self, tag: &str) -> Self {
        self.fields["tags"] = json!([tag]);
        self
    }

    pub(crate) fn without_token(mut self) -> Self {
        self.fields["security"] = json!([]);
        if let Some(responses) = self.fields["responses"].as_object_mut() {
            responses.remove(&ErrorCode::Unauthorized.http_status().to_string());
        }
        self
    }

    pub(crate) fn parameter(mut self, parameter: Value) -> Self {
        if let Some(parameters) = self.fields["parameters"].as_array_mut() {
            parameters.push(parameter);
        }
        self
    }

    /// The parameter between the path's braces.
    pub(crate) fn named_by(self, description: &str, schema: Value, example: &str) -> Self {
        let name = self.path.split(['{', '}']).nth(1);
        self.parameter(json!({
            "name": name, "in": "path", "required": true,
            "description": description, "schema": schema, "example": example,
        }))
        .fails_with(&[ErrorCode::NotFound])
    }

    pub(crate) fn query(self, name: &str, description: &str, schema: Value) -> Self {
        let parameter =
            json!({"name": name, "in": "query", "description": description, "schema": schema});
        self.parameter(parameter)
    }

    /// It only reads, so a node may answer it from what it has.
    pub(crate) fn may_be_stale(self) -> Self {
        let description = "With `stale`, a node of a cluster answers without a majority.";
        self.query("consistency", description, schema("Consistency"))
    }

    /// It runs in a transaction, and so under the server's limits.
    pub(crate) fn limited(self) -> Self {
        self.fails_with(&[ErrorCode::LimitExceeded, ErrorCode::Overloaded, ErrorCode::Timeout])
    }

    /// It may commit a write, and so takes an idempotency key.
    pub(crate) fn commits(self) -> Self {
        self.parameter(json!({
            "name": "Idempotency-Key", "in": "header",
            "description": "Sent again with the same key, the request gets its first reply and \
                applies nothing. Double quotes around the key are no part of it.",
            "schema": {
                "type": "string", "minLength": 1, "maxLength": MAX_IDEMPOTENCY_KEY_BYTES,
                "pattern": r#"^([^"].*|"([^"\\]|\\["\\])+"(;.*)?)$"#,
            },
        }))
        .limited()
        .fails_with(&[ErrorCode::IdempotencyMismatch, ErrorCode::StorageFailed])
    }

    /// It honours `If-Match` and `If-None-Match`.
    pub(crate) fn conditional(mut self) -> Self {
        self.is_conditional = true;
        let etag = r#"(W/)?"[!#-~]*""#;
        let pattern = format!("^{etag}(, ?{etag})*$");
        let header = |name: &str, description: &str| {
            let schema = json!({"type": "string", "anyOf": [{"const": "*"}, {"pattern": pattern}]});
            json!({"name": name, "in": "header", "description": description, "schema": schema})
        };
        self.parameter(header("If-Match", "Only if the key has one of these ETags; `*` is any."))
            .parameter(header("If-None-Match", "Only if the key has none of them; `*` is any."))
            .fails_with(&[ErrorCode::PreconditionFailed])
    }

    /// Its reply has an ETag, and is left out for a client that has that one.
    pub(crate) fn gives_etag(self) -> Self {
        let mut operation = self.gives_no_body(304, "The key has an ETag in If-None-Match.");
        for status in ["200", "304"] {
            operation.fields["responses"][status]["headers"]["ETag"] = json!({
                "description": "Strong, and the same for the same value on any server.",
                "schema": {"type": "string"},
            });
        }
        operation
    }

    /// Its path names an open transaction, which any error rolls back.
    pub(crate) fn ends_txn_on_error(mut self) -> Self {
        self.is_in_txn = true;
        self.fields["description"] = "Any error ends the transaction.".into();
        self
    }

    pub(crate) fn takes(self, schema_name: &str, example: Value) -> Self {
        self.takes_as(JSON, schema(schema_name), example)
    }

    pub(crate) fn takes_as(mut self, media_type: &str, schema: Value, example: Value) -> Self {
        let content = json!({media_type: {"schema": schema, "example": example}});
        self.fields["requestBody"] = json!({"required": true, "content": content});
        self
    }

    pub(crate) fn or_no_body(mut self) -> Self {
        self.fields["requestBody"]["required"] = false.into();
        self
    }

    pub(crate) fn gives(self, description: &str, schema_name: &str) -> Self {
        self.gives_as(description, JSON, schema(schema_name))
    }

    pub(crate) fn gives_as(mut self, description: &str, media_type: &str, schema: Value) -> Self {
        self.fields["responses"]["200"] =
            json!({"description": description, "content": {media_type: {"schema": schema}}});
        self
    }

    pub(crate) fn gives_no_body(mut self, status: u16, description: &str) -> Self {
        self.fields["responses"][status.to_string()] = json!({"description": description});
        self
    }

    /// The `id` in its reply is the `id` in the path of each of `operations`.
    pub(crate) fn leads_to(mut self, operations: &[&str]) -> Self {
        for &id in operations {
            self.fields["responses"]["200"]["links"][id] =
                json!({"operationId": id, "parameters": {"id": "$response.body#/id"}});
        }
        self
    }

    /// It may answer with the statuses of `codes`.
    pub(crate) fn fails_with(mut self, codes: &[ErrorCode]) -> Self {
        for status in codes.iter().map(|code| code.http_status()) {
            self.fields["responses"][status.to_string()] =
                json!({"$ref": format!("#/components/responses/Error{status}")});
        }
        self
    }

    pub(crate) fn add_to(self, paths: &mut Value) {
        paths[self.path][self.method.as_str().to_lowercase()] = self.fields;
    }
}

pub(crate) fn schema(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

/// One response for each status that an error can have.
pub(crate) fn error_responses() -> Value {
    let mut responses = json!({});
    let mut all = ErrorCode::ALL.to_vec();
    all.sort_by_key(|code| code.http_status());
    for codes in all.chunk_by(|one, next| one.http_status() == next.http_status()) {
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
