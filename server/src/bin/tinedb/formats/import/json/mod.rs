//! Reads JSON Lines and JSON arrays. Their values are stored exactly as they stand.

mod dialects;
mod members;
mod splitter;

use std::borrow::Cow;
use std::iter;

use tinedb_proto::{Entry, MAX_DEADLINE_MS, Object, Value, quote};

use super::notes::Notes;
use super::template::Template;
use super::{File, Findings, Found};
use crate::formats::{Content, Record, Refusal, Result, typed};
pub use dialects::NOT_FINITE;
use splitter::Splitter;

pub(super) fn findings<'a>(file: &'a File) -> Result<Findings<'a>> {
    let options = file.options;
    let mut splitter = Splitter::new(file.text()?, options.records.as_deref(), &options.null);
    Ok(Box::new(iter::from_fn(move || splitter.read().transpose()).map(move |record| {
        let (line, record) = record?;
        match (&record, &options.key) {
            (Value::Object(_), Some(template)) => row(line, record, template, &file.notes),
            (Value::Object(object), None) => exported(line, object),
            (other, _) => Err(Refusal::on_line(
                line,
                format!("a record must be an object, not {}", other.kind()),
            )),
        }
    })))
}

fn row(line: usize, row: Value, template: &Template, notes: &Notes) -> Result<Found> {
    let mut parts = Vec::with_capacity(template.fields.len());
    for field in &template.fields {
        let found = members::find(&row, field);
        let part = match found {
            None | Some(Value::Null) => Cow::from(""),
            Some(Value::String(text)) => text.as_str().into(),
            Some(nested @ (Value::Array(_) | Value::Object(_))) => {
                let cause =
                    format!("{} is {}, which cannot be in a key", quote(field), nested.kind());
                let inner = members::names(nested).next().unwrap_or("0");
                let way_out = format!("name a part of it in --key, as in {{{field}.{inner}}}");
                return Err(Refusal::on_line(line, format!("{cause}; {way_out}")));
            }
            Some(Value::Float(number)) if number.fract() == 0.0 => {
                notes.once("whole", line, || {
                    let name = quote(field);
                    format!(
                        "{name} is {number:?}, which --key writes as {number}, as with any like it"
                    )
                });
                number.to_string().into()
            }
            Some(scalar) => scalar.to_string().into(),
        };
        if part.is_empty() {
            return Ok(keyless(line, &row, field, found.is_some()));
        }
        parts.push(part);
    }
    let key = template.fill(&parts, line, notes)?;
    Ok(Found::key(line, key, row))
}

fn keyless(line: usize, row: &Value, field: &str, is_there: bool) -> Found {
    let name = quote(field);
    if is_there {
        let cause = format!("the key needs {name}, which is empty or null");
        return Found::Keyless { line, cause, hint: None };
    }
    let names: Vec<_> = members::names(row).take(30).map(quote).collect();
    let has = if names.is_empty() { "no members".to_owned() } else { names.join(", ") };
    let cause = format!("the key needs {name}, but this record has {has}");
    let hint = members::search(row, field).map(|place| match place {
        members::Place::InList(path) => {
            format!("the records seem to be in {}, so add --records {}", quote(&path), typed(&path))
        }
        members::Place::Nested(path) => format!("write {{{path}.{field}}} in --key"),
    });
    Found::Keyless { line, cause, hint }
}

fn exported(line: usize, record: &Object) -> Result<Found> {
    let deadline = record.get("key").and(record.get("expires_at_ms"));
    let member =
        |name| record.get(name).filter(|_| record.len() == 2 + usize::from(deadline.is_some()));
    match (member("key"), member("value"), member("module"), member("source")) {
        (Some(Value::String(_)), Some(Value::Null), ..) => {
            Err(Refusal::on_line(line, "null cannot be stored; remove the line"))
        }
        (Some(Value::String(key)), Some(value), ..) => {
            let entry = Entry::new(key.clone(), value.clone(), read_deadline(line, deadline)?);
            Ok(Found::Record(Record { line, content: Content::Key(entry) }))
        }
        (.., Some(Value::String(name)), Some(Value::String(source))) => {
            let content = Content::Module { name: name.clone(), source: source.clone() };
            Ok(Found::Record(Record { line, content }))
        }
        _ if record.get("items").is_some() && record.get("next").is_some() => {
            Err(Refusal::on_line(line, "this is the output of a scan, so add --records items"))
        }
        _ => Err(Refusal::on_line(
            line,
            "without --key, a record must be {\"key\":\"…\",\"value\":…} as export writes it; for \
             other records, say how the key is made, as in --key 'user:{id}'",
        )),
    }
}

fn read_deadline(line: usize, member: Option<&Value>) -> Result<Option<u64>> {
    let Some(member) = member.filter(|member| !member.is_null()) else { return Ok(None) };
    let deadline = member.as_u64().filter(|&deadline| deadline <= MAX_DEADLINE_MS);
    deadline.map(Some).ok_or_else(|| {
        let cause = "`expires_at_ms` must be an integer of Unix milliseconds, up to the year 9999";
        Refusal::on_line(line, cause)
    })
}
