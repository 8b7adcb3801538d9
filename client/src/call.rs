//! One request on its way: whether it may be sent again, and what its fate means to the caller.

use tinedb_proto::{Action, Op, Reply, Request, Value, wire};

use crate::idempotency::Keys;
use crate::{Config, Error, ErrorCode, Result, ServerError, Text};

const SMALL_RECORD_BYTES: usize = 1024;

pub(crate) struct Call {
    pub request: Request,
    pub copies_sent: u32,
    /// What the caller will get. `None` while the call is open.
    result: Option<Result<Reply>>,
    effect: Effect,
    /// A node's answer that a later try, or another node, may improve on.
    setback: Option<ServerError>,
}

impl Call {
    pub fn new(action: Action, keys: &Keys, config: &Config) -> Self {
        // An open transaction reads the key's record as of its begin, and would conflict with the
        // writes that have used the slot since.
        let is_commit = matches!(action, Action::Commit { .. });
        let key = (config.resend_writes && Effect::of(&action) == Effect::Write)
            .then(|| if is_commit { keys.in_new_slot() } else { keys.next() });
        Self::with_key(action, key, config)
    }

    pub fn with_key(action: Action, idempotency_key: Option<Text>, config: &Config) -> Self {
        let effect = Effect::of(&action);
        let mut request = Request::new(action, idempotency_key);
        request.consistency = config.consistency;
        Self { request, copies_sent: 0, result: None, effect, setback: None }
    }

    pub fn is_open(&self) -> bool {
        self.result.is_none()
    }

    pub fn may_be_sent(&self) -> bool {
        self.copies_sent == 0
            || self.effect == Effect::Repeatable
            || self.request.idempotency_key.is_some()
    }

    /// Whether it was answered, and no other copy of the request can still be on its way.
    pub fn is_spent(&self) -> bool {
        self.copies_sent == 1 && matches!(self.result, Some(Ok(_) | Err(Error::Server(_))))
    }

    /// Takes the idempotency key of a spent write, unless it shares its slot. Also says whether the
    /// server's record of it is small.
    pub fn take_spent_key(&mut self) -> Option<(Text, bool)> {
        let is_spent = self.is_spent();
        let is_own = |key: &mut Text| wire::split_shared_key(key).is_none();
        let key = self.request.idempotency_key.take_if(|key| is_spent && is_own(key))?;
        let results = match self.result.as_ref()?.as_ref().map(Reply::plain) {
            Ok(Reply::Txn(txn)) => &txn.results[..],
            _ => &[],
        };
        let spend = |room: usize, result: &Value| room.checked_sub(result.json_bytes(room)?);
        Some((key, results.iter().try_fold(SMALL_RECORD_BYTES, spend).is_some()))
    }

    /// Why the last answer has left the call open, if it has.
    pub fn take_setback(&mut self) -> Option<ServerError> {
        self.setback.take()
    }

    /// Ends the call with the server's answer, unless that is a setback.
    pub fn answer(&mut self, answer: Result<Reply, ServerError>) {
        let answer = match answer {
            Err(error) if error.code == ErrorCode::NoLeader => {
                // That copy is as good as never sent.
                self.copies_sent -= 1;
                self.setback = Some(error);
                return;
            }
            Err(error) if error.code == ErrorCode::OutcomeUnknown => {
                self.setback = Some(error);
                return;
            }
            answer => answer,
        };
        let was_written_twice = self.effect == Effect::Write && self.copies_sent > 1;
        self.result = Some(answer.map_err(|error| match was_written_twice {
            true => after_resending(&self.request.action, error),
            false => Error::Server(error),
        }));
    }

    /// Ends the call without an answer.
    pub fn give_up(&mut self, cause: Error) {
        let in_doubt = self.effect == Effect::Write && self.copies_sent > 0;
        self.result = Some(Err(if in_doubt { Error::OutcomeUnknown(cause.into()) } else { cause }));
    }

    pub fn into_result(self) -> Result<Reply> {
        self.result.expect("the dispatcher ends every call")
    }
}

/// What receiving a request twice would do.
#[derive(Clone, Copy, PartialEq)]
enum Effect {
    /// No harm.
    Repeatable,
    /// Change an open transaction twice, though nothing is committed yet.
    Buffered,
    /// Commit twice, unless it carries an idempotency key.
    Write,
}

impl Effect {
    fn of(action: &Action) -> Self {
        match action {
            Action::Txn { ops, options }
                if options.read_only || options.dry_run || only_reads(ops) =>
            {
                Self::Repeatable
            }
            Action::Get { .. }
            | Action::GetWithETag { .. }
            | Action::Scan(_)
            | Action::Begin(_)
            | Action::BeginBulk { .. }
            | Action::Rollback { .. }
            | Action::GetModule { .. }
            | Action::ListModules
            | Action::GetCluster
            | Action::TransferLeader { .. }
            | Action::GetTuning
            | Action::SetTuning(_) => Self::Repeatable,
            Action::Ops { .. }
            | Action::ScanOpen { .. }
            | Action::ReadModules { .. }
            | Action::WriteModule { .. } => Self::Buffered,
            _ => Self::Write,
        }
    }
}

fn only_reads(ops: &[Op]) -> bool {
    ops.iter().all(|op| match op {
        Op::Get { .. } | Op::Check { .. } | Op::Scan(_) | Op::Join { .. } => true,
        Op::Count(_) | Op::Expiry { .. } => true,
        Op::Fork { ops, .. } | Op::Try { ops } => only_reads(ops),
        _ => false,
    })
}

/// What an error says about a write of which an earlier copy went unanswered.
fn after_resending(action: &Action, error: ServerError) -> Error {
    match (action, error.code) {
        // A commit that happened would have been answered from its record, and a transaction that
        // has ended can never commit.
        (Action::Commit { .. }, ErrorCode::TxnExpired) => Error::Disconnected,
        (Action::Commit { .. }, ErrorCode::Conflict) => Error::Server(error),
        // A failure leaves no record, so the earlier copy may yet arrive and succeed.
        _ => Error::OutcomeUnknown(Error::Server(error).into()),
    }
}
