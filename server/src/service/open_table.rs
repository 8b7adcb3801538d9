//! The transactions that are between `begin` and `commit`: their ids, their number, their expiry.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tinedb_packed::Packed;
use tinedb_proto::class::Length;
use tinedb_proto::{Error, ErrorCode, Result, Text, quote};
use tinedb_script::Context;
use tinedb_stm::{OpenTxn, Options};
use tokio::sync::OwnedMutexGuard;

use super::life::Terms;
use crate::Config;
use crate::config::access::Caller;
use crate::keyspace::operations::{Environment, Forks, Unjoined};
use crate::scheduler::Canceller;

const SERIAL_DIGITS: usize = 16;
const SIGNATURE_DIGITS: usize = 32;
const HOLDER_DIGITS: usize = 16;

/// In a cluster an id begins with that of the node which holds the transaction, or with zero if that
/// has to be the leader. `None` if `id` is not of this form.
pub(super) fn holder_of(id: &str) -> Option<u64> {
    let is_whole = id.len() == HOLDER_DIGITS + SERIAL_DIGITS + SIGNATURE_DIGITS;
    u64::from_str_radix(id.get(..HOLDER_DIGITS).filter(|_| is_whole)?, 16).ok()
}

/// An id is a serial number and its signature. So nobody can guess one, and an id that has ended
/// can be told from one that never was, without remembering it.
pub(super) struct OpenTable {
    entries: Mutex<HashMap<Text, Arc<Entry>>>,
    last_serial: AtomicU64,
    secret: [u8; 32],
    capacity: usize,
    idle_time: Duration,
}

pub(super) struct Entry {
    pub(super) id: Text,
    pub(super) owner: Caller,
    pub(super) canceller: Canceller,
    pub(super) deadline: Instant,
    is_read_only: bool,
    /// Set by the first commit or rollback; the other finds the transaction ended.
    is_ending: AtomicBool,
    /// Held for the length of a request, so requests take turns. `None` once it has ended.
    pub(super) session: Arc<tokio::sync::Mutex<Option<Session>>>,
}

/// The right of one request to use the session.
pub(super) type Turn = OwnedMutexGuard<Option<Session>>;

pub(super) struct Session {
    pub(super) forks: Forks,
    pub(super) unjoined: Unjoined,
    pub(super) txn: OpenTxn<Packed>,
    pub(super) environment: Environment,
    pub(super) context: Context,
    /// True in an import or an export.
    pub(super) is_bulk: bool,
    pub(super) idle_since: Instant,
}

impl Entry {
    /// How each of its requests is run.
    pub(super) fn terms(&self) -> Terms {
        let (control, deadline) = (self.canceller.control().clone(), self.deadline);
        let options = Options::new().deadline(deadline).read_only(self.is_read_only);
        Terms { options, control, deadline, length: Length::Blocking, is_urgent_writer: false }
    }

    /// True for the first caller only.
    pub(super) fn claim_end(&self) -> bool {
        !self.is_ending.swap(true, Ordering::Relaxed)
    }
}

impl OpenTable {
    pub(super) fn new(config: &Config, secret: [u8; 32]) -> Self {
        Self {
            entries: Mutex::default(),
            last_serial: AtomicU64::new(0),
            secret,
            capacity: config.max_open_txns,
            idle_time: config.limits.idle_time,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.lock().len()
    }

    pub(super) fn insert(
        &self,
        session: Session,
        canceller: Canceller,
        deadline: Instant,
        is_read_only: bool,
        node: Option<u64>,
    ) -> Result<Text> {
        let serial = self.last_serial.fetch_add(1, Ordering::Relaxed);
        let serial = match node.map(|node| if is_read_only { node } else { 0 }) {
            Some(holder) => format!("{holder:0HOLDER_DIGITS$x}{serial:0SERIAL_DIGITS$x}"),
            None => format!("{serial:0SERIAL_DIGITS$x}"),
        };
        let id = Text::from(format!("{serial}{}", self.sign(&serial)));
        let entry = Entry {
            id: id.clone(),
            owner: session.environment.caller,
            canceller,
            deadline,
            is_read_only,
            is_ending: AtomicBool::new(false),
            session: Arc::new(Some(session).into()),
        };
        let mut entries = self.entries.lock();
        if entries.len() >= self.capacity {
            let message = format!(
                "{} transactions are open, which is the limit; begin again later, or raise \
                 `tinedb serve --max-open-txns`",
                self.capacity
            );
            return Err(Error::new(ErrorCode::Overloaded, message));
        }
        entries.insert(id.clone(), Arc::new(entry));
        Ok(id)
    }

    pub(super) fn find(&self, id: &str) -> Result<Arc<Entry>> {
        let entry = self.entries.lock().get(id).cloned();
        entry.ok_or_else(|| match id.split_at_checked(id.len().saturating_sub(SIGNATURE_DIGITS)) {
            Some((serial, signature)) if self.sign(serial) == signature => self.ended(),
            _ => Error::new(
                ErrorCode::NotFound,
                format!(
                    "no transaction with the id {} has begun since this server started; begin one \
                     with POST /v1/txn/begin",
                    quote(id)
                ),
            ),
        })
    }

    pub(super) fn check_owner(&self, id: &str, caller: Caller) -> Result<()> {
        if caller.may_act_for(self.find(id)?.owner) {
            return Ok(());
        }
        let message =
            "another token began this transaction, and a read-only one may use only its own";
        Err(Error::new(ErrorCode::Forbidden, message))
    }

    pub(super) fn remove(&self, entry: &Entry) {
        let _dropped_after_unlocking = self.entries.lock().remove(&entry.id);
    }

    pub(super) fn is_expired(&self, entry: &Entry, session: &Session) -> bool {
        let now = Instant::now();
        now >= entry.deadline || now - session.idle_since >= self.idle_time
    }

    /// Rolls back the transactions that have expired and are not in a request.
    pub(super) fn end_expired(&self) {
        let entries: Vec<_> = self.entries.lock().values().cloned().collect();
        for entry in entries {
            if let Ok(mut session) = entry.session.try_lock()
                && session.as_ref().is_none_or(|session| self.is_expired(&entry, session))
            {
                *session = None;
                self.remove(&entry);
            }
        }
    }

    pub(super) fn end_all(&self) {
        let entries = std::mem::take(&mut *self.entries.lock());
        entries.values().for_each(|entry| entry.canceller.cancel());
    }

    pub(super) fn ended(&self) -> Error {
        let message = format!(
            "the transaction has ended: it was committed or rolled back, failed, ran out of time \
             (timeout_ms, --txn-timeout; --bulk-timeout for an import or export) or was idle for \
             {:?} (--idle-timeout); begin a new one",
            self.idle_time
        );
        Error::new(ErrorCode::TxnExpired, message)
    }

    fn sign(&self, serial: &str) -> String {
        blake3::keyed_hash(&self.secret, serial.as_bytes()).to_hex()[..SIGNATURE_DIGITS].to_owned()
    }
}
