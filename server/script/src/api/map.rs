//! `txn.map` and `txn.map_range`.

use tinedb_proto::{Error, Text, Value};
use tinedb_stm::{Range, Txn};

use super::futures::{FutureKey, fork_key, join_future};
use super::{arguments, scan};
use crate::convert::{self, Purpose};
use crate::parcel::Parcel;
use crate::run::{Outcome, Run, Stack};

/// What the futures of one `txn.map_range` have in common.
#[derive(PartialEq, Eq, Hash)]
struct OverRange {
    /// Its arguments are those after the part.
    call: FutureKey,
    whole: Range,
    /// The range as the procedure wrote it.
    fields: Value,
}

pub(super) fn map(stack: &mut Stack, run: &Run) -> Outcome {
    let procedure = arguments::procedure(stack, run, "txn.map")?;
    let length = arguments::list(stack, 2, "the list of txn.map")?;
    let further = arguments::copies(stack, run, 3, Purpose::ForkArgument)?;
    let further_digest = run.context()?.derive_seed(&further);
    let mut futures = Vec::with_capacity(length);
    for position in 1..=length {
        run.tick()?;
        stack.push_item(2, position);
        let item = arguments::copies(stack, run, stack.top(), Purpose::ForkArgument)?;
        stack.pop(1);
        run.meter.charge(size_of_val(&*further));
        let work = (&procedure, &item, further_digest);
        let context = run.futures.borrow_mut().next_context(&*run.context()?, work);
        let arguments = item.into_iter().chain(further.iter().cloned()).collect();
        futures
            .push(fork_key(run, FutureKey { procedure: procedure.clone(), arguments, context })?);
    }

    // All are joined before one's error is raised, or another's would fail the commit even though
    // the caller had caught the first.
    let results: Vec<_> = futures.iter().map(|future| join_future(run, future)).collect();
    run.ensure_running()?;
    convert::push_array(stack, run, &results.into_iter().collect::<Result<Vec<_>, _>>()?)?;
    Ok(1)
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
    run.futures.borrow_mut().note_forks(parts.iter().map(|part| context.derive_seed(part)));
    let shared = OverRange { call: FutureKey { procedure, arguments, context }, whole, fields };
    let results = run.with_txn(|txn| Ok(txn.map(parts, shared, run_part)))?;
    convert::push_array(stack, run, &results.map_err(|error| run.pass_on(error))?)?;
    Ok(1)
}

fn run_part(txn: &mut Txn<Value>, part: &Range, shared: &OverRange) -> tinedb_stm::Result<Parcel> {
    let FutureKey { procedure, arguments, context } = &shared.call;
    let mut fields: Vec<(Text, Value)> = match &shared.fields {
        Value::Object(fields) => fields.iter().cloned().collect(),
        _ => Vec::new(),
    };
    for (name, key) in scan::inner_bounds(part, &shared.whole) {
        let not_text = |_| tinedb_stm::Error::abort(Error::bad_request("a key is not UTF-8"));
        fields.retain(|(other, _)| **other != *name);
        fields.push((name.into(), str::from_utf8(key).map_err(not_text)?.into()));
    }
    let first = Parcel::Json(Value::object(fields));
    let call = FutureKey {
        procedure: procedure.clone(),
        arguments: std::iter::once(first).chain(arguments.iter().cloned()).collect(),
        context: context.with_seed(context.derive_seed(part)),
    };
    call.run(txn)
}
