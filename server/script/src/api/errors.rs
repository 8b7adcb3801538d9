//! Errors as Luau sees them.
//!
//! `kv` and `txn` raise a frozen table of `code`, `message` and `value`, with a metatable that
//! procedures cannot get at. Raising that table again gives back the same error. Anything else that
//! is raised is a `procedure_error`.

use std::borrow::Cow;

use tinedb_proto::{Error, ErrorCode, Value};

use super::traceback;
use crate::convert::{self, Purpose, Reader};
use crate::luau::{Index, Kind, Slot};
use crate::parcel::Parcel;
use crate::run::{Caller, Function, Outcome, Raise, Run, Stack, fault};

const MOST_MESSAGE_BYTES: usize = 4096;
const MOST_MISSING_NAMES: usize = 3;

/// What tells Luau's own messages from a procedure's.
const LUAU_COMPLAINTS: [&str; 3] = [": attempt to ", ": invalid argument ", ": invalid 'for' "];

pub(super) fn install(stack: &mut Stack) {
    let functions = [
        (c"__tostring", Function::new(to_string)),
        (c"__concat", Function::new(convert::concatenate)),
    ];
    convert::define_type(stack, Slot::ErrorMetatable, "error", &functions);
    stack.push_function(c"handler", Function::new(handle));
    stack.set_slot(Slot::ErrorHandler);
}

/// [`Stack::protected_call`], with what was raised. Never throws.
pub(crate) fn call_protected(stack: &mut Stack, run: &Run, handler: Index) -> Result<(), Raise> {
    let has_returned = stack.protected_call(handler);
    run.ensure_running()?;
    if has_returned {
        return Ok(());
    }
    Err(run.caught.take().unwrap_or_else(|| fault("stack overflow")))
}

/// Pushes the Luau value that stands for `raise`.
pub(crate) fn push_raised(stack: &mut Stack, run: &Run, raise: Raise) {
    let raise = match raise {
        Raise::Fresh(mut error) if error.code != ErrorCode::Aborted => {
            name_what_is_missing(&mut error.message, stack, run);
            Raise::Fresh(error)
        }
        raise => raise,
    };
    let Raise::Traced(error) = trace(raise, stack, run) else { return stack.push_nil() };
    if convert::push_value(stack, run, &error.to_value()).is_err() {
        return stack.push_nil();
    }
    stack.push_slot(Slot::ErrorMetatable);
    stack.set_metatable(-2);
    stack.freeze(-1);
    traceback::remember(stack, stack.top(), error.traceback());
}

/// Gives a failure its place and its traceback, as far as it lacks them.
fn trace(raise: Raise, stack: &Stack, run: &Run) -> Raise {
    match raise.located(run, stack.current_place()) {
        Raise::Located(error) => Raise::Traced(Box::new(traceback::extend(*error, stack, run))),
        raise => raise,
    }
}

/// The start of a text that a procedure chose, fit for a message.
pub(super) fn excerpt(text: &[u8]) -> Cow<'_, str> {
    match text.get(..=MOST_MESSAGE_BYTES) {
        Some(start) => String::from_utf8_lossy(start) + "…",
        None => String::from_utf8_lossy(text),
    }
}

/// Luau calls this where an error is raised, while the line is still known.
fn handle(stack: &mut Stack, run: &Run) -> Outcome {
    if run.ensure_running_at(stack.current_place()).is_ok() {
        let raise = interpret(stack, run);
        run.caught.set(Some(trace(raise, stack, run)));
    }
    Ok(0)
}

fn interpret(stack: &mut Stack, run: &Run) -> Raise {
    if let Some(text) = stack.bytes(1) {
        let mut message = excerpt(text).into_owned();
        if LUAU_COMPLAINTS.iter().any(|complaint| message.contains(complaint)) {
            name_what_is_missing(&mut message, stack, run);
        }
        let is_located = message.match_indices(':').any(|(colon, _)| {
            message[colon + 1..].starts_with(|first: char| first.is_ascii_digit())
                && run.module_named(&message[..colon]).is_some()
        });
        let error = Box::new(Error::new(ErrorCode::ProcedureError, message));
        return if is_located { Raise::Located(error) } else { Raise::Fresh(error) };
    }
    if stack.has_metatable(1, Slot::ErrorMetatable) {
        let fields =
            Reader::new(run, Purpose::Result(Caller::Client))
                .wrapped()
                .read(stack, 1, || "error".to_owned());
        let traceback = traceback::recall(stack, 1);
        let restored = fields.map(|fields| restore(&fields.into_json()).with_traceback(traceback));
        return restored.map_or_else(|raise| raise, |error| Raise::Traced(Box::new(error)));
    }
    let value = convert::read(stack, run, 1, Purpose::Stored).ok().map(Parcel::into_json);
    let message =
        match (value.as_ref().and_then(|value| value.get("message")?.as_str()), stack.kind(1)) {
            (Some(message), _) => excerpt(message.as_bytes()).into_owned(),
            (None, Kind::Nil) => "an error was raised with no message".to_owned(),
            (None, _) => format!("a {} was raised as an error", stack.type_name(1)),
        };
    let mut error = Error::new(ErrorCode::ProcedureError, message);
    error.value = value.filter(|value| !value.is_null());
    error.into()
}

/// Luau's complaint about a nil does not say where the nil came from. If the line reads a global
/// or a library's member that does not exist, that is the likely source.
fn name_what_is_missing(message: &mut String, stack: &Stack, run: &Run) {
    if message.contains(" nil")
        && let Some(place) = stack.current_place()
        && let Some(module) = run.module_named(&place.module)
    {
        for sentence in module.missing_at(place.line).take(MOST_MISSING_NAMES) {
            message.extend(["; ", sentence]);
        }
    }
}

fn restore(fields: &Value) -> Error {
    let code = fields.get("code").and_then(Value::as_str).and_then(ErrorCode::from_name);
    let message = fields.get("message").and_then(Value::as_str).unwrap_or_default();
    let mut error = Error::new(code.unwrap_or(ErrorCode::ProcedureError), message);
    error.value = fields.get("value").cloned();
    error
}

fn to_string(stack: &mut Stack, _: &Run) -> Outcome {
    stack.push_field(1, c"code");
    stack.push_bytes(": ");
    stack.push_field(1, c"message");
    stack.concatenate(3);
    Ok(1)
}
