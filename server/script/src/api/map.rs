//! `txn.map` and `txn.map_range`.

use std::sync::Arc;

use tinedb_proto::{Error, Text, Value};
use tinedb_stm::Range;

use super::futures::FutureKey;
use super::{arguments, scan};
use crate::convert::{self, Purpose};
use crate::parcel::Parcel;
use crate::run::{Outcome, Raise, Run, Stack};
use crate::transaction::Work;

pub(super) fn map(stack: &mut Stack, run: &Run) -> Outcome {
    let procedure = arguments::procedure(stack, run, "txn.map")?;
    let length = arguments::list(stack, 2, "the list of txn.map")?;
    let further = arguments::copies(stack, run, 3, Purpose::ForkArgument)?;
    let further_digest = run.context()?.derive_seed(&further);
    let mut works = Vec::<Arc<dyn Work>>::with_capacity(length);
    for position in 1..=length {
        run.tick()?;
        stack.push_item(2, position);
        let item = arguments::copies(stack, run, stack.top(), Purpose::ForkArgument)?;
        stack.pop(1);
        run.meter.charge(size_of_val(&*further));
        let work = (&procedure, &item, further_digest);
        let context = run.futures.borrow_mut().next_context(&*run.context()?, work);
        let arguments = item.into_iter().chain(further.iter().cloned()).collect();
        works.push(Arc::new(FutureKey { procedure: procedure.clone(), arguments, context }));
    }
    push_results(stack, run, works)
}

pub(super) fn map_range(stack: &mut Stack, run: &Run) -> Outcome {
    let procedure = arguments::procedure(stack, run, "txn.map_range")?;
    stack.truncate(stack.top().max(2));
    let whole = scan::range_to_divide(stack, 2, "txn.map_range")?;
    let fields = convert::read(stack, run, 2, Purpose::Stored)?.into_json();
    let arguments = arguments::copies(stack, run, 3, Purpose::ForkArgument)?;
    let work = (&procedure, &fields, &arguments);
    let context = run.futures.borrow_mut().next_context(&*run.context()?, work);
    let parts = run.with_txn(|txn| txn.parts(&whole))?;
    let mut works = Vec::<Arc<dyn Work>>::with_capacity(parts.len());
    for part in &parts {
        run.tick()?;
        run.meter.charge(size_of_val(&*arguments));
        let first = Parcel::Json(describe(part, &whole, &fields)?);
        let arguments = std::iter::once(first).chain(arguments.iter().cloned()).collect();
        let context = context.with_seed(context.derive_seed(part));
        run.futures.borrow_mut().note_forks([context.seed()]);
        works.push(Arc::new(FutureKey { procedure: procedure.clone(), arguments, context }));
    }
    push_results(stack, run, works)
}

fn push_results(stack: &mut Stack, run: &Run, works: Vec<Arc<dyn Work>>) -> Outcome {
    let results = run.with_txn(|txn| Ok(txn.map(works)))?;
    convert::push_array(stack, run, &results.map_err(|error| run.pass_on(error))?)?;
    Ok(1)
}

/// `part` as a procedure would write it, given the `fields` with which it wrote `whole`.
fn describe(part: &Range, whole: &Range, fields: &Value) -> Result<Value, Raise> {
    let mut fields: Vec<(Text, Value)> = match fields {
        Value::Object(fields) => fields.iter().cloned().collect(),
        _ => Vec::new(),
    };
    for (name, key) in scan::inner_bounds(part, whole) {
        let key = str::from_utf8(key).map_err(|_| Error::bad_request("a key is not UTF-8"))?;
        fields.retain(|(other, _)| **other != *name);
        fields.push((name.into(), key.into()));
    }
    Ok(Value::object(fields))
}
