//! `txn.try`, `txn.abort`, `txn.now`, `txn.wait` and `txn.sleep`.

use std::time::Duration;

use tinedb_proto::{Error, ErrorCode, Value};

use super::{arguments, errors};
use crate::convert::{self, Purpose};
use crate::luau::Kind;
use crate::run::{Outcome, Raise, Run, Stack, fault};

/// Far beyond any time-out, and safe to add to an `Instant`.
const LONGEST_SLEEP_MS: f64 = 1e10;

pub(super) fn nested(stack: &mut Stack, run: &Run) -> Outcome {
    if stack.kind(1) != Kind::Function {
        return Err(arguments::mismatch(stack, 1, "the first argument of txn.try", "a function"));
    }
    stack.insert_handler(1);
    let (mut has_begun, mut has_ended) = (false, false);
    let outcome = run.with_txn(|txn| {
        txn.nested(&mut |inner| {
            has_begun = true;
            let result = run.txn.lend(inner, || errors::call_protected(stack, run, 1));
            has_ended = true;
            result.map_err(|raise| run.to_engine_error(raise))
        })
    });
    // Had the engine caught a panic, Luau would still be in the middle of the inner call.
    assert!(has_begun == has_ended, "a panic inside txn.try");
    let outcome = outcome?;
    run.ensure_running()?;
    stack.push_boolean(outcome.is_ok());
    stack.replace(1);
    if let Err(error) = outcome {
        stack.truncate(1);
        errors::push_raised(stack, run, run.pass_on(error).traced());
        run.ensure_running()?;
    }
    Ok(stack.top())
}

pub(super) fn abort(stack: &mut Stack, run: &Run) -> Outcome {
    run.context()?;
    let value = convert::read(stack, run, 1, Purpose::Stored)?.into_json();
    let message = match &value {
        Value::String(reason) => format!("aborted: {}", errors::excerpt(reason.as_bytes())),
        _ => "aborted by txn.abort".to_owned(),
    };
    let mut error = Error::new(ErrorCode::Aborted, message);
    error.value = Some(value).filter(|value| !value.is_null());
    Err(Raise::from(error))
}

pub(super) fn now(stack: &mut Stack, run: &Run) -> Outcome {
    run.with_txn(|txn| {
        txn.depend_on_run();
        Ok(())
    })?;
    stack.push_number(run.context()?.now_ms() as f64);
    Ok(1)
}

pub(super) fn wait(stack: &mut Stack, run: &Run) -> Outcome {
    let until_ms = match stack.number(1) {
        Some(until_ms) if !until_ms.is_nan() => Some(until_ms.ceil() as u64),
        None if stack.top() == 0 || stack.kind(1) == Kind::Nil => None,
        _ => {
            let expected = "a Unix time in milliseconds, or nil";
            return Err(arguments::mismatch(stack, 1, "the argument of txn.wait", expected));
        }
    };
    run.with_txn(|txn| Err(txn.wait_for_change(until_ms)))
}

pub(super) fn sleep(stack: &mut Stack, run: &Run) -> Outcome {
    if !run.config().enable_sleep {
        return Err(fault(
            "txn.sleep is for tests and benchmarks; start the server with --enable-sleep to use it",
        ));
    }
    let duration_ms =
        stack.number(1).filter(|duration_ms| *duration_ms >= 0.0).ok_or_else(|| {
            arguments::mismatch(stack, 1, "the argument of txn.sleep", "milliseconds from 0 up")
        })?;
    run.with_txn(|txn| {
        txn.sleep(Duration::from_secs_f64(duration_ms.min(LONGEST_SLEEP_MS) / 1000.0))
    })?;
    Ok(0)
}
