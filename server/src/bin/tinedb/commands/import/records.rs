//! Reads JSON Lines and JSON arrays. Their values are stored exactly as they stand.

use std::borrow::Cow;

use tinedb_proto::{Limits, Object, Value, json, quote};

use super::batch::{Batch, Module};
use super::names::find;
use super::template::Template;
use crate::commands::lines::Lines;
use crate::commands::{Failure, Result};

pub fn read(
    text: &str,
    first_line: usize,
    template: Option<&Template>,
    batch: &mut Batch,
) -> Result<()> {
    let records = json::decode_records(text, &Limits::widest());
    let mut lines = Lines::starting_at(text, first_line);
    for (offset, record) in records.map_err(|error| Failure::new(error.message))? {
        let line = lines.at(offset);
        let Value::Object(object) = &record else {
            let kind = record.kind();
            return Err(Failure::on_line(line, format!("a record must be an object, not {kind}")));
        };
        match template {
            Some(template) => add_row(line, object, template, batch)?,
            None => add_exported(line, object, batch)?,
        }
    }
    Ok(())
}

fn add_row(line: usize, row: &Object, template: &Template, batch: &mut Batch) -> Result<()> {
    let part = |field: &String| {
        let index = find(field, row.iter().map(|(name, _)| name.as_str()));
        match index.map(|index| &row.iter().as_slice()[index].1) {
            None | Some(Value::Null) => Ok(None),
            Some(Value::String(text)) => Ok(Some(Cow::from(text.as_str()))),
            Some(nested @ (Value::Array(_) | Value::Object(_))) => {
                let (field, kind) = (quote(field), nested.kind());
                Err(Failure::on_line(line, format!("{field} is {kind}, which cannot be in a key")))
            }
            Some(scalar) => Ok(Some(scalar.to_string().into())),
        }
    };
    let parts = template.fields.iter().map(part).collect::<Result<Vec<_>>>()?;
    batch.add(line, template.fill(|index| parts[index].as_deref()), row.clone().into())
}

fn add_exported(line: usize, record: &Object, batch: &mut Batch) -> Result<()> {
    let member = |name| record.get(name).filter(|_| record.len() == 2);
    match (member("key"), member("value"), member("module"), member("source")) {
        (Some(Value::String(_)), Some(Value::Null), ..) => {
            Err(Failure::on_line(line, "null cannot be stored; remove the line"))
        }
        (Some(Value::String(key)), Some(value), ..) => {
            batch.add(line, Ok(key.to_string()), value.clone())
        }
        (.., Some(Value::String(name)), Some(Value::String(source))) => {
            batch.modules.push(Module { line, name: name.clone(), source: source.clone() });
            Ok(())
        }
        _ => Err(Failure::on_line(
            line,
            "without --key, a record must be {\"key\":\"…\",\"value\":…} as export writes it; for \
             other records, say how the key is made, as in --key 'user:{id}'",
        )),
    }
}
