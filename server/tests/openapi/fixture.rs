//! A server with tokens, its document, and requests made from that document.

use serde_json::Value;
use tinedb::{Config, Server};

use crate::http::{Connection, Response};

pub const TOKEN: &str = "Authorization: Bearer full";

pub struct Api {
    server: Server,
    pub document: Value,
}

#[derive(Clone, Copy)]
pub struct Operation<'a> {
    pub path: &'a str,
    pub method: &'a str,
    pub fields: &'a Value,
}

impl Api {
    pub fn new() -> Self {
        let mut config = Config::default();
        config.tokens = Some("full".parse().unwrap());
        config.enable_sleep = true;
        let mut api = Self { server: Server::spawn(config).unwrap(), document: Value::Null };
        api.document = api.request("GET /openapi.json", "").ok();
        api
    }

    pub fn connect(&self) -> Connection {
        Connection::open(self.server.address())
    }

    pub fn request(&self, line: &str, body: &str) -> Response {
        self.connect().send(line, &[TOKEN], body).receive()
    }

    pub fn operations(&self) -> impl Iterator<Item = Operation<'_>> {
        members(&self.document["paths"]).flat_map(|(path, methods)| {
            members(methods).map(move |(method, fields)| Operation { path, method, fields })
        })
    }

    /// Follows a `$ref`, if `node` is one.
    #[track_caller]
    pub fn resolve<'a>(&'a self, node: &'a Value) -> &'a Value {
        let Some(target) = node["$ref"].as_str() else { return node };
        self.document.pointer(&target[1..]).unwrap_or_else(|| panic!("{target} leads nowhere"))
    }

    /// Sends the operation's example, with `id` in the place of a path's `{id}`.
    pub fn send_example(&self, operation: Operation, id: &str, headers: &[&str]) -> Response {
        let mut target = operation.path.replace("{id}", id);
        let mut headers: Vec<_> = headers.iter().map(|&header| header.to_owned()).collect();
        for parameter in elements(&operation.fields["parameters"]) {
            let name = parameter["name"].as_str().unwrap();
            match (parameter["in"].as_str().unwrap(), parameter["example"].as_str()) {
                ("path", Some(example)) => target = target.replace(&format!("{{{name}}}"), example),
                ("query", Some(example)) => target += &format!("?{name}={example}"),
                ("header", Some(example)) => headers.push(format!("{name}: {example}")),
                _ => {}
            }
        }
        let body = match members(&operation.fields["requestBody"]["content"]).next() {
            Some((media_type, content)) if media_type.ends_with("json") => {
                content["example"].to_string()
            }
            Some((_, content)) => content["example"].as_str().unwrap().into(),
            None => String::new(),
        };
        let line = format!("{} {target}", operation.method.to_uppercase());
        let headers: Vec<_> = headers.iter().map(String::as_str).collect();
        self.connect().send(&line, &headers, body).receive()
    }
}

pub fn members(object: &Value) -> impl Iterator<Item = (&str, &Value)> {
    object.as_object().into_iter().flatten().map(|(name, member)| (name.as_str(), member))
}

pub fn elements(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}
