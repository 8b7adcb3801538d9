//! JSON Schemas of the bodies that [`json`](crate::json) decodes and encodes.
//!
//! The types' doc comments become the schemas' descriptions, up to their first blank line.

use std::borrow::Cow;

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value as Json, json};

use crate::{Commit, Error, MAX_KEY_BYTES, ModuleInfo, Op, Options, Page, Text};
use crate::{Expiry, MAX_DEADLINE_MS};
use crate::{Tuning, TuningSetting, TxnReply, Value};

const LOCATION: &str = "/components/schemas";

/// The schemas by name, as `components.schemas` of an OpenAPI 3.1 document holds them.
///
/// Requests refuse unknown fields. Replies do not, since a later server may add some.
///
/// ```
/// let schemas = tinedb_proto::schema::components();
/// assert_eq!(schemas["TxnRequest"]["required"][0], "ops");
/// ```
pub fn components() -> Map<String, Json> {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = LOCATION.into())
        .with_transform(RecursiveTransform(tidy));

    let mut requests = settings.clone().for_deserialize().into_generator();
    requests.subschema_for::<(TxnRequest, OpsRequest, Options, TuningSetting, Key, StoredValue)>();
    let mut replies = settings.for_serialize().into_generator();
    replies.subschema_for::<(Page, TxnReply, Begun, Results, Commit)>();
    replies.subschema_for::<(Functions, Modules, Tuning, ErrorReply)>();
    replies.subschema_for::<crate::ClusterState>();
    replies.subschema_for::<(Procedures, crate::RecentCalls)>();

    let mut schemas = requests.take_definitions(true);
    schemas.extend(replies.take_definitions(true));
    schemas["TxnReply"]["properties"]["output"] =
        schemas["Results"]["properties"]["output"].clone();
    // In JSON, an `Entry` is an item too.
    schemas["Item"]["required"] = json!(["key"]);
    schemas["Item"]["properties"]["expires_at_ms"] = json!({
        "description": "With `with_expiry`, its deadline in Unix milliseconds, if it has one.",
        "type": "integer", "format": "uint64",
    });
    schemas["TxnReply"]["properties"]["writes"] = json!({
        "description": "What a dry run would have written, in key order. A null value is a delete.",
        "type": "array",
        "items": {"$ref": format!("#{LOCATION}/Item")},
    });
    schemas
}

/// Declares the objects that `json` reads and writes without a type of their own.
macro_rules! bodies {
    ($($body:item)*) => {
        $(#[derive(JsonSchema)] #[expect(dead_code, reason = "only its schema is used")] $body)*
    };
}

bodies! {
    /// A whole transaction.
    #[schemars(deny_unknown_fields)]
    struct TxnRequest {
        ops: Vec<Op>,
        #[schemars(flatten)]
        options: Options,
        /// Commit nothing, and list the writes in the reply.
        dry_run: Option<bool>,
    }

    /// The next steps of an open transaction.
    #[schemars(deny_unknown_fields)]
    struct OpsRequest { ops: Vec<Op> }

    /// A transaction that is now open.
    struct Begun { id: Text }

    /// One result for each operation.
    struct Results {
        results: Vec<Value>,
        /// What procedures printed, if anything.
        #[schemars(default, skip_serializing_if = "Vec::is_empty")]
        output: Vec<Text>,
    }

    /// The functions that a module exports.
    struct Functions {
        functions: Vec<Text>,
        /// Likely mistakes in the module, if it has any.
        #[schemars(default, skip_serializing_if = "Vec::is_empty")]
        warnings: Vec<Text>,
    }

    /// The stored modules, by name.
    struct Modules { modules: Vec<ModuleInfo> }

    /// The procedures that have been called, by name.
    struct Procedures { procedures: Vec<crate::ProcedureFigures> }

    /// The body of every error.
    struct ErrorReply {
        error: Error,
        /// What procedures printed, if anything.
        #[schemars(default, skip_serializing_if = "Vec::is_empty")]
        output: Vec<Text>,
    }

    /// UTF-8 text, whose length is counted in bytes. Keys sort by their bytes.
    struct Key(#[schemars(length(min = 1, max = MAX_KEY_BYTES))] String);

    /// Any JSON value but null, which means "absent".
    #[schemars(extend("type" = ["boolean", "number", "string", "array", "object"]))]
    struct StoredValue(Json);
}

impl JsonSchema for Value {
    fn schema_name() -> Cow<'static, str> {
        "Value".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"description": "Any JSON value. An integer beyond 64 bits is refused unless a float keeps its digits."})
    }
}

impl JsonSchema for Text {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        String::schema_name()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        String::json_schema(generator)
    }
}

impl JsonSchema for Expiry {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Expiry".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let time = |minimum: u64, description: &str| {
            json!({
                "description": description, "type": ["integer", "null"], "format": "uint64",
                "minimum": minimum, "maximum": MAX_DEADLINE_MS,
            })
        };
        json_schema!({"type": "object", "properties": {
            "ttl_ms": time(1, "The key expires this many milliseconds after the request starts."),
            "expires_at_ms": time(0, "The key expires at this time, in Unix milliseconds."),
            "keep_expiry": {
                "description": "The key keeps the deadline that it has.",
                "type": ["boolean", "null"],
            },
        }})
    }
}

/// Adds the rules that the decoder and `check_request` apply to a field in whichever operation.
pub(crate) fn refine_ops(ops: &mut Schema) {
    let reference = |name: &str| json!({"$ref": format!("#{LOCATION}/{name}")});
    for op in ops.get_mut("oneOf").and_then(Json::as_array_mut).into_iter().flatten() {
        // These share a type with `put` or `scan`, but not all of its fields.
        let foreign: &[&str] = match op["properties"]["op"]["const"].as_str() {
            Some("expire") => &["keep_expiry"],
            Some("count" | "delete_range") => &["fields", "keys_only", "with_expiry"],
            _ => &[],
        };
        if let Some(fields) = op["properties"].as_object_mut() {
            fields.retain(|name, _| !foreign.contains(&name.as_str()));
        }
        let fields = op["properties"].as_object_mut().into_iter().flatten();
        for (name, field) in fields {
            match name.as_str() {
                "key" => *field = reference("Key"),
                "value" => *field = reference("StoredValue"),
                "args" => field["type"] = json!(["array", "null"]),
                _ => {}
            }
        }
        if let Some(required) = op["required"].as_array_mut() {
            required.retain(|name| name != "args");
        }
        if op["properties"]["op"]["const"] == "check" {
            // `op`, `key` and a part of the condition.
            op["minProperties"] = 3.into();
            op["dependentSchemas"] = json!({"wait": {"minProperties": 4}});
        }
        op["additionalProperties"] = false.into();
        // Generators of clients name each variant after its title, and two are called `join`.
        op["title"] = match op["properties"].get("handle") {
            Some(_) => "join_detached".into(),
            None => op["properties"]["op"]["const"].clone(),
        };
    }
}

fn tidy(schema: &mut Schema) {
    if let Some(Json::String(text)) = schema.get_mut("description") {
        *text = text.split("\n\n").next().unwrap_or_default().replace('\n', " ");
    }
    // The format of `usize` is none that OpenAPI's tools know.
    if let Some(format) = schema.get_mut("format").filter(|format| *format == "uint") {
        *format = "uint64".into();
    }
}
