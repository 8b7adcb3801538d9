//! The requests of one connection that wait for a change, or may come to.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tinedb_proto::{Reply, Result};
use tokio::sync::Notify;

use crate::service::{Absence, Answer, Attendance};
use crate::transport::hangup::Hangup;

#[derive(Default)]
pub(super) struct Waiters {
    /// By the id of the request. An entry goes when it is abandoned or answered.
    attendances: BTreeMap<u64, Attendance>,
    is_closing: bool,
}

/// Counts the requests that have begun to wait. They have the server's limit and not the
/// connection's, or they could keep out the very write that they wait for.
#[derive(Default)]
pub(super) struct Tally {
    count: AtomicUsize,
    has_grown: Notify,
}

struct Counted<'t>(&'t Tally);

impl Tally {
    pub(super) fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub(super) async fn grows(&self) {
        self.has_grown.notified().await;
    }

    /// Like [`Hangup::await_reply`], and counts the request from its first wait on.
    pub(super) async fn await_reply(
        self: Arc<Self>,
        hangup: Hangup,
        answer: Answer,
    ) -> Result<Reply> {
        let attendance = answer.attendance().cloned();
        let count_while_waiting = async {
            let Some(attendance) = &attendance else { return std::future::pending().await };
            attendance.first_wait().await;
            self.count.fetch_add(1, Relaxed);
            let _counted = Counted(&self);
            self.has_grown.notify_one();
            std::future::pending().await
        };
        tokio::select! {
            biased;
            reply = hangup.await_reply(answer) => reply,
            never = count_while_waiting => never,
        }
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.count.fetch_sub(1, Relaxed);
    }
}

impl Waiters {
    pub(super) fn add(&mut self, id: u64, attendance: Attendance) {
        if self.is_closing {
            attendance.end(Absence::Revoked);
        }
        self.attendances.insert(id, attendance);
    }

    pub(super) fn remove(&mut self, id: u64) {
        self.attendances.remove(&id);
    }

    pub(super) fn abandon(&mut self, first_id: u64, last_id: u64) {
        if first_id <= last_id {
            let abandoned = self.attendances.extract_if(first_id..=last_id, |_, _| true);
            abandoned.for_each(|(_, attendance)| attendance.end(Absence::Left));
        }
    }

    /// Says that the server is closing the connection. If that is for a shutdown, the waiters have
    /// heard so from the service. The only other cause is the token.
    pub(super) fn dismiss_all(&mut self) {
        self.is_closing = true;
        self.attendances.values().for_each(|attendance| attendance.end(Absence::Revoked));
    }
}
