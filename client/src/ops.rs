//! Builds trees of operations.

use std::sync::Arc;

use serde::Serialize;
use tinedb_proto::{Condition, Limit, Limits, Op, to_value};

use crate::{Error, Expiry, Result, Scan, ServerError, Text, Value};

/// A list of operations, each with one result. A value that cannot be encoded is reported when the
/// list is run.
///
/// ```
/// use tinedb_client::Ops;
///
/// let transfer = Ops::new()
///     .fork("debit", Ops::new().check_min("alice", 5).add("alice", -5))
///     .fork("credit", Ops::new().add("bob", 5))
///     .join("debit");
/// assert_eq!(transfer.len(), 3);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "operations do nothing until they are run"]
pub struct Ops {
    ops: Vec<Op>,
    /// How deep `fork` and `try` nest in `ops`.
    depth: usize,
    first_error: Option<Box<ServerError>>,
}

impl Ops {
    /// An empty list.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many operations the list has at its top level, which is the index of the next result.
    pub fn len(&self) -> usize {
        self.ops.len()
    }

    /// Whether the list has no operation.
    pub fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    /// Gives the value of `key`, or null.
    pub fn get(self, key: impl Into<Text>) -> Self {
        self.push(Ok(Op::Get { key: key.into() }))
    }

    /// Stores `value` under `key`, which loses its deadline.
    pub fn put(self, key: impl Into<Text>, value: impl Serialize) -> Self {
        self.push(to_value(&value).map(|value| Op::Put { key: key.into(), value }))
    }

    /// Stores `value` under `key`, with a deadline as `expiry` says.
    pub fn put_expiring(self, key: impl Into<Text>, value: impl Serialize, expiry: Expiry) -> Self {
        self.push(to_value(&value).map(|value| Op::PutExpiring { key: key.into(), value, expiry }))
    }

    /// Sets the deadline of `key`, or removes it with [`Expiry::Never`]. Gives whether the key exists.
    pub fn expire(self, key: impl Into<Text>, expiry: Expiry) -> Self {
        self.push(Ok(Op::Expire { key: key.into(), expiry }))
    }

    /// Gives the deadline of `key` in Unix milliseconds, or null.
    pub fn expiry(self, key: impl Into<Text>) -> Self {
        self.push(Ok(Op::Expiry { key: key.into() }))
    }

    /// Merges `patch` into the value of `key`, as RFC 7396 says: a null member removes that member.
    pub fn patch(self, key: impl Into<Text>, patch: impl Serialize) -> Self {
        self.push(to_value(&patch).map(|patch| Op::Patch { key: key.into(), patch }))
    }

    /// Gives how many keys `range` holds.
    pub fn count(self, range: Scan) -> Self {
        self.push(Ok(Op::Count(range.into())))
    }

    /// Removes the keys of `range`, which needs at least one bound, and gives how many there were.
    pub fn delete_range(self, range: Scan) -> Self {
        self.push(Ok(Op::DeleteRange(range.into())))
    }

    /// Removes `key`.
    pub fn delete(self, key: impl Into<Text>) -> Self {
        self.push(Ok(Op::Delete { key: key.into() }))
    }

    /// Adds `by` to the integer under `key`, which counts as 0 if absent, and gives the sum.
    pub fn add(self, key: impl Into<Text>, by: i64) -> Self {
        self.push(Ok(Op::Add { key: key.into(), by }))
    }

    /// Fails with `check_failed` unless `key` holds `value`.
    pub fn check_equals(self, key: impl Into<Text>, value: impl Serialize) -> Self {
        self.check(key, value, |condition, value| condition.equals = Some(value))
    }

    /// Fails with `check_failed` unless `key` is present (`true`) or absent (`false`).
    pub fn check_exists(self, key: impl Into<Text>, exists: bool) -> Self {
        self.check(key, (), |condition, _| condition.exists = Some(exists))
    }

    /// Fails with `check_failed` unless `key` holds a number no smaller than `min`.
    pub fn check_min(self, key: impl Into<Text>, min: impl Serialize) -> Self {
        self.check(key, min, |condition, min| condition.min = Some(min))
    }

    /// Fails with `check_failed` unless `key` holds a number no larger than `max`.
    pub fn check_max(self, key: impl Into<Text>, max: impl Serialize) -> Self {
        self.check(key, max, |condition, max| condition.max = Some(max))
    }

    /// Makes the check just before it wait until it holds, rather than fail. The transaction runs
    /// again from its start when something that it read has changed, until its time limit.
    ///
    /// ```
    /// # use tinedb_client::Ops;
    /// let acquire = Ops::new().check_min("permits", 1).or_wait().add("permits", -1);
    /// ```
    pub fn or_wait(mut self) -> Self {
        if let Some(Op::Check { condition, .. }) = self.ops.last_mut() {
            condition.wait = true;
        } else {
            let misplaced = || ServerError::bad_request("`or_wait` must follow a check").into();
            self.first_error.get_or_insert_with(misplaced);
        }
        self
    }

    /// Gives the keys of a range with their values, as a `Vec` of [`Item`](crate::Item).
    pub fn scan(self, scan: Scan) -> Self {
        self.push(Ok(Op::Scan(scan.into())))
    }

    /// Runs the stored `function`, named `module.name`. `args` is a tuple, a list or `()`.
    pub fn call(self, function: impl Into<Text>, args: impl Serialize) -> Self {
        self.push(arguments(args).map(|args| Op::Call { function: function.into(), args }))
    }

    /// Runs the `main` of the Luau module `source` on `args`, without storing the module.
    pub fn eval(self, source: impl Into<Text>, args: impl Serialize) -> Self {
        self.push(arguments(args).map(|args| Op::Eval { source: source.into(), args }))
    }

    /// Starts `ops` as a future named `id`, in parallel with what follows.
    pub fn fork(self, id: impl Into<Text>, ops: Ops) -> Self {
        self.nest(ops, |ops| Op::Fork { id: id.into(), ops })
    }

    /// Gives the results of the future named `id` as an array, or raises its error.
    pub fn join(self, id: impl Into<Text>) -> Self {
        self.push(Ok(Op::Join { id: id.into() }))
    }

    /// Runs `ops` as a nested transaction: if it fails, only its writes are undone. Read its result
    /// with [`Results::tried`](crate::Results::tried).
    pub fn try_ops(self, ops: Ops) -> Self {
        self.nest(ops, |ops| Op::Try { ops })
    }

    /// Starts `function` on `args` as a future that outlives the transaction, and gives its handle.
    pub fn detach(self, function: impl Into<Text>, args: impl Serialize) -> Self {
        self.push(arguments(args).map(|args| Op::Detach { function: function.into(), args }))
    }

    /// Gives the result of the detached future `handle`, whose writes take effect here.
    pub fn join_detached(self, handle: impl Into<Text>) -> Self {
        self.push(Ok(Op::JoinDetached { handle: handle.into() }))
    }

    fn check(
        self,
        key: impl Into<Text>,
        operand: impl Serialize,
        set: impl FnOnce(&mut Condition, Value),
    ) -> Self {
        self.push(to_value(&operand).map(|operand| {
            let mut condition = Box::default();
            set(&mut condition, operand);
            Op::Check { key: key.into(), condition }
        }))
    }

    fn nest(mut self, inner: Ops, wrap: impl FnOnce(Arc<[Op]>) -> Op) -> Self {
        self.depth = self.depth.max(inner.depth + 1);
        self.push(match inner.first_error {
            // Beyond what any server takes, the tree stops growing, so nothing recurses far on it.
            _ if inner.depth >= Limits::MAX_OP_DEPTH => {
                Err(Limits::default().exceeded(Limit::OpDepth))
            }
            Some(error) => Err(*error),
            None => Ok(wrap(inner.ops.into())),
        })
    }

    fn push(mut self, op: Result<Op, ServerError>) -> Self {
        match op {
            Ok(op) => self.ops.push(op),
            Err(error) => {
                self.first_error.get_or_insert_with(|| error.in_op(self.ops.len()).into());
            }
        }
        self
    }

    pub(crate) fn finish(self) -> Result<Arc<[Op]>> {
        self.first_error.map_or_else(|| Ok(self.ops.into()), |error| Err(Error::encode(*error)))
    }
}

/// Takes operations that are already built, such as those decoded from JSON.
impl FromIterator<Op> for Ops {
    fn from_iter<I: IntoIterator<Item = Op>>(ops: I) -> Self {
        Self { ops: ops.into_iter().collect(), ..Self::default() }
    }
}

pub(crate) fn arguments(args: impl Serialize) -> Result<Arc<[Value]>, ServerError> {
    match to_value(&args)? {
        Value::Null => Ok(Arc::default()),
        Value::Array(args) => Ok(args),
        other => Err(ServerError::bad_request(format!(
            "arguments must be a tuple or a list, not {}; write a single one as `(argument,)`",
            other.kind()
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(ops: Ops) -> String {
        ops.finish().unwrap_err().to_string()
    }

    #[test]
    fn the_first_value_that_cannot_be_encoded_is_reported_with_its_path() {
        let inner = Ops::new().get("a").get("b").put("c", f64::NAN).put("d", u128::MAX);
        let message = message(Ops::new().get("a").fork("f", inner));
        assert!(message.contains("NaN") && message.ends_with("(at op [1, 2])"), "{message}");
    }

    #[test]
    fn a_bare_argument_is_refused_with_the_way_out() {
        assert!(message(Ops::new().call("m.f", 5)).contains("(argument,)"));
    }

    #[test]
    fn endless_nesting_is_an_error_and_no_overflow() {
        let deep = (0..100_000).fold(Ops::new(), |inner, _| Ops::new().try_ops(inner));
        assert!(message(deep).contains("nesting of fork and try"));
    }
}
