//! The rules that a request must keep whichever transport brought it.

use crate::measure::{Excess, measure};
use crate::{Action, Condition, Error, Expiry, Limit, Limits, Op, Options, Request};
use crate::{Precondition, Result, Scan, Value};

/// The longest key.
pub const MAX_KEY_BYTES: usize = 4096;

/// The longest idempotency key.
pub const MAX_IDEMPOTENCY_KEY_BYTES: usize = 255;

/// The most names in a scan's `fields`, each of which may be looked up in every value.
const MAX_FIELDS: usize = 1000;

/// Refuses a key that is empty or too long.
#[inline]
pub fn check_key(key: &str) -> Result<()> {
    check_length("a key", key, MAX_KEY_BYTES)
}

#[inline]
fn check_length(what: &str, text: &str, max_bytes: usize) -> Result<()> {
    if (1..=max_bytes).contains(&text.len()) {
        return Ok(());
    }
    let found = if text.is_empty() { "is empty".into() } else { format!("has {}", text.len()) };
    Err(Error::bad_request(format!("{what} has 1 to {max_bytes} bytes, but this one {found}")))
}

impl Limits {
    /// Refuses a request that could not succeed whatever the store holds. The decoders bound only
    /// what they must to be safe, so a server calls this once on every request that it decoded.
    pub fn check_request(&self, request: &Request) -> Result<()> {
        if let Some(key) = &request.idempotency_key {
            check_length("an idempotency key", key, MAX_IDEMPOTENCY_KEY_BYTES)?;
        }
        match &request.action {
            Action::Get { key } | Action::GetWithETag { key } | Action::Delete { key } => {
                check_key(key)
            }
            Action::WriteIf { key, value, precondition } => {
                check_key(key)?;
                precondition.check()?;
                value.as_ref().map_or(Ok(()), |value| self.check_stored(value))
            }
            Action::Put { key, value } => check_key(key).and_then(|()| self.check_stored(value)),
            Action::PutExpiring { key, value, expiry, precondition } => {
                precondition.as_deref().map_or(Ok(()), Precondition::check)?;
                check_key(key).and(check_expiry(*expiry)).and_then(|()| self.check_stored(value))
            }
            Action::Patch { key, patch, precondition } => {
                precondition.as_deref().map_or(Ok(()), Precondition::check)?;
                check_key(key).and_then(|()| self.check_value(patch))
            }
            Action::Scan(scan) | Action::ScanOpen { scan, .. } => check_scan(scan),
            Action::Txn { ops, options } => {
                check_options(options).and_then(|()| self.check_ops(ops, 0, &mut 0))
            }
            Action::Begin(options) if options.dry_run => Err(Error::bad_request(
                "an open transaction takes no `dry_run`; roll it back instead, or send its \
                 operations as one request",
            )),
            Action::Begin(options) => check_options(options),
            Action::Watch(watch) => watch.check(),
            Action::Live { args, .. } => args.iter().try_for_each(|arg| self.check_value(arg)),
            Action::Ops { ops, .. } => self.check_ops(ops, 0, &mut 0),
            Action::PutModule { source, .. } | Action::WriteModule { source, .. } => {
                self.check_source(source)
            }
            _ => Ok(()),
        }
    }

    /// Refuses a value that cannot be stored: `null`, or one too large or too deep.
    #[inline]
    pub fn check_stored(&self, value: &Value) -> Result<()> {
        if value.is_null() {
            return Err(Error::bad_request(
                "null cannot be stored, since it means \"absent\"; use delete to remove the key",
            ));
        }
        self.check_value(value)
    }

    /// Refuses a value that is too large or too deep. Its work is bounded by the limits, however
    /// often the value shares its parts.
    pub fn check_value(&self, value: &Value) -> Result<()> {
        match measure(value, self.value_bytes, self.safe_value_depth()) {
            Ok(_) => Ok(()),
            Err(Excess::Bytes) => Err(self.exceeded(Limit::ValueBytes)),
            Err(Excess::Depth) => Err(self.exceeded(Limit::ValueDepth)),
        }
    }

    fn check_ops(&self, ops: &[Op], depth: usize, count: &mut usize) -> Result<()> {
        if depth > self.safe_op_depth() {
            return Err(self.exceeded(Limit::OpDepth));
        }
        *count += ops.len();
        if *count > self.ops {
            return Err(self.exceeded(Limit::Ops));
        }
        ops.iter().enumerate().try_for_each(|(index, op)| {
            self.check_op(op, depth, count).map_err(|error| error.in_op(index))
        })
    }

    fn check_op(&self, op: &Op, depth: usize, count: &mut usize) -> Result<()> {
        let check_args = |args: &[Value]| args.iter().try_for_each(|arg| self.check_value(arg));
        match op {
            Op::Get { key } | Op::Delete { key } | Op::Add { key, .. } => check_key(key),
            Op::Put { key, value } => check_key(key).and_then(|()| self.check_stored(value)),
            Op::Check { key, condition } => check_key(key).and(self.check_condition(condition)),
            Op::Call { args, .. } | Op::Detach { args, .. } => check_args(args),
            Op::Eval { source, args } => self.check_source(source).and(check_args(args)),
            Op::Fork { ops, .. } | Op::Try { ops } => self.check_ops(ops, depth + 1, count),
            Op::PutExpiring { key, value, expiry } => {
                check_key(key).and(check_expiry(*expiry)).and_then(|()| self.check_stored(value))
            }
            Op::Expire { expiry: Expiry::Keep, .. } => {
                Err(Error::bad_request("only `put` takes `keep_expiry`"))
            }
            Op::Expire { key, expiry } => check_key(key).and(check_expiry(*expiry)),
            Op::Expiry { key } => check_key(key),
            Op::Patch { key, patch } => check_key(key).and_then(|()| self.check_value(patch)),
            Op::Scan(scan) => check_scan(scan),
            Op::Count(range) => check_range("count", range),
            Op::DeleteRange(range) => check_range("delete_range", range).and(check_bounded(range)),
            Op::Join { .. } | Op::JoinDetached { .. } => Ok(()),
        }
    }

    fn check_condition(&self, condition: &Condition) -> Result<()> {
        if *condition == (Condition { wait: condition.wait, ..Condition::default() }) {
            return Err(Error::bad_request(
                "`check` needs at least one of `equals`, `exists`, `min` and `max`",
            ));
        }
        for (name, bound) in [("min", &condition.min), ("max", &condition.max)] {
            if let Some(bound) = bound.as_ref().filter(|bound| !bound.is_number()) {
                let kind = bound.kind();
                return Err(Error::bad_request(format!("`{name}` must be a number, not {kind}")));
            }
        }
        condition.equals.as_ref().map_or(Ok(()), |value| self.check_value(value))
    }

    fn check_source(&self, source: &str) -> Result<()> {
        if source.len() > self.module_bytes {
            return Err(self.exceeded(Limit::ModuleBytes));
        }
        Ok(())
    }
}

/// Refuses what is wrong whenever the request runs.
fn check_expiry(expiry: Expiry) -> Result<()> {
    expiry.deadline(0).map(drop)
}

fn check_scan(scan: &Scan) -> Result<()> {
    if scan.fields.as_ref().is_some_and(|names| names.len() > MAX_FIELDS) {
        return Err(Error::bad_request(format!("`fields` takes at most {MAX_FIELDS} names")));
    }
    if scan.keys_only && scan.fields.is_some() {
        return Err(Error::bad_request(
            "`fields` and `keys_only` exclude each other; give only one",
        ));
    }
    Ok(())
}

fn check_range(op: &str, range: &Scan) -> Result<()> {
    if !range.is_plain() {
        return Err(Error::bad_request(format!(
            "`{op}` gives no items, so it takes no `fields`, `keys_only` or `with_expiry`"
        )));
    }
    Ok(())
}

fn check_bounded(range: &Scan) -> Result<()> {
    if range.prefix.is_none() && range.start.is_none() && range.end.is_none() {
        return Err(Error::bad_request(
            "`delete_range` needs at least one of `prefix`, `start` and `end`; to delete every \
             key, give an empty `prefix`",
        ));
    }
    Ok(())
}

fn check_options(options: &Options) -> Result<()> {
    if options.timeout_ms == Some(0) {
        return Err(Error::bad_request(
            "`timeout_ms` must be at least 1; leave it out for the server's own limit",
        ));
    }
    Ok(())
}
