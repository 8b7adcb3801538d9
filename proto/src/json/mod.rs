//! The JSON of the HTTP routes.
//!
//! Decoding is strict. A field that is unknown, repeated or of no use to its operation is refused
//! by name, and an integer beyond 64 bits is refused unless a float keeps all its digits. An
//! optional field may be `null`, which means the same as leaving it out, except for `equals` and
//! `patch`. A leading byte-order mark is skipped. What a decoder returns has yet to pass
//! [`Limits::check_request`].

mod body;
mod op;
mod reader;
mod value;

use std::sync::Arc;

use serde::Serialize;

use crate::{Error, Event, Limits, Op, Options, Reply, Result, Text, TuningSetting, Value};
use reader::Reader;

/// Decodes one value, such as the body of `PUT /v1/kv/{key}`.
pub fn decode_value(json: &[u8], limits: &Limits) -> Result<Value> {
    Reader::whole(json, limits, Reader::value)
}

/// Decodes a file of records: values one after another, as in JSON Lines, or the elements of one
/// array. Each comes with the offset of its first byte.
pub fn decode_records(json: &str, limits: &Limits) -> Result<Vec<(usize, Value)>> {
    let mut records = Vec::new();
    let mut record = |reader: &mut Reader| {
        reader.peek();
        let offset = json.len() - reader.bytes_left();
        reader.value().map(|value| records.push((offset, value)))
    };
    Reader::whole(json.as_bytes(), limits, |reader| {
        if reader.eat(b'[') {
            return reader.elements(record);
        }
        while reader.peek().is_some() {
            record(reader)?;
        }
        Ok(())
    })?;
    Ok(records)
}

/// Decodes the body of `POST /v1/txn`.
pub fn decode_txn(json: &[u8], limits: &Limits) -> Result<(Arc<[Op]>, Options)> {
    Reader::whole(json, limits, body::txn)
}

/// Decodes the body of `POST /v1/txn/begin`, which may be empty.
pub fn decode_options(json: &[u8], limits: &Limits) -> Result<Options> {
    Reader::whole(json, limits, body::options)
}

/// Decodes the body of `POST /v1/txn/{id}/ops`.
pub fn decode_ops(json: &[u8], limits: &Limits) -> Result<Arc<[Op]>> {
    Reader::whole(json, limits, body::ops)
}

/// Decodes the body of `PUT /v1/tuning`.
pub fn decode_tuning(json: &[u8], limits: &Limits) -> Result<TuningSetting> {
    Reader::whole(json, limits, body::tuning)
}

/// Encodes the body of an HTTP reply. `Done` is empty, an absent value is `null`, and a module's
/// source is its own text rather than JSON.
pub fn encode_reply(reply: &Reply) -> Vec<u8> {
    match reply {
        Reply::Done => Vec::new(),
        Reply::Value(value) => encode(value),
        Reply::ValueWithETag(found) => encode(&found.as_ref().map(|(value, _)| value)),
        Reply::Page(page) => encode(page),
        Reply::Listing(listing) => encode(listing),
        Reply::Txn(txn) => encode(txn),
        Reply::DryRun { reply, writes } => with_member(encode(reply), "writes", writes),
        Reply::Begun(id) => encode_member("id", id),
        Reply::Results(results) => encode_member("results", results),
        Reply::Committed(commit) => encode(commit),
        Reply::Functions(functions) => encode_member("functions", functions),
        Reply::Source(source) => source.as_bytes().to_vec(),
        Reply::Modules(modules) => encode_member("modules", modules),
        Reply::Cluster(state) => encode(state),
        Reply::Tuning(tuning) => encode(tuning),
        Reply::Event(event) => encode_event(event),
        Reply::Noted(noted) => {
            let body = with_list(encode_reply(&noted.reply), "warnings", &noted.notes.warnings);
            with_list(body, "output", &noted.notes.output)
        }
    }
}

/// Encodes the `data` of a Server-Sent Event, which is one line.
pub fn encode_event(event: &Event) -> Vec<u8> {
    match event {
        Event::Items(items) => encode_member("items", items),
        Event::Ready(at) | Event::Progress(at) => encode_member("version", &at.version),
        Event::Commit(changes) => encode(changes),
        Event::Result(result) => encode(result),
        Event::Failure(error) => encode_error(error),
    }
}

/// Encodes `{"error": {…}}`, with the error's output beside it.
pub fn encode_error(error: &Error) -> Vec<u8> {
    with_list(encode_member("error", error), "output", error.output())
}

/// Adds `list` to an encoded object, unless either is empty.
fn with_list(object: Vec<u8>, name: &str, list: &[Text]) -> Vec<u8> {
    if list.is_empty() { object } else { with_member(object, name, &list) }
}

fn with_member(mut object: Vec<u8>, name: &str, member: &impl Serialize) -> Vec<u8> {
    if object.len() > 2 && object.pop_if(|last| *last == b'}').is_some() {
        object.push(b',');
        object.extend(&encode_member(name, member)[1..]);
    }
    object
}

fn encode_member(name: &str, member: &impl Serialize) -> Vec<u8> {
    struct Member<'a, T>(&'a str, T);

    impl<T: Serialize> Serialize for Member<'_, T> {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_map([(self.0, &self.1)])
        }
    }

    encode(&Member(name, member))
}

fn encode(body: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(body).expect("the protocol's types have only strings for member names")
}
