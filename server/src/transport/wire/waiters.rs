//! The requests of one connection that wait for a change, or may come to.

use std::collections::BTreeMap;

use crate::service::{Absence, Attendance};

#[derive(Default)]
pub(super) struct Waiters {
    /// By the id of the request. An entry goes when it is abandoned or answered.
    attendances: BTreeMap<u64, Attendance>,
    count: usize,
    is_closing: bool,
}

/// What a request gives back with its reply.
pub(super) struct Place {
    id: u64,
    is_waiter: bool,
}

impl Waiters {
    /// Those that began to wait at once. They have the server's limit and not the connection's, or
    /// they could keep out the very write that they wait for.
    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn add(&mut self, id: u64, attendance: Attendance, is_waiter: bool) -> Place {
        if self.is_closing {
            attendance.end(Absence::Revoked);
        }
        self.attendances.insert(id, attendance);
        self.count += usize::from(is_waiter);
        Place { id, is_waiter }
    }

    pub(super) fn remove(&mut self, Place { id, is_waiter }: Place) {
        self.attendances.remove(&id);
        self.count -= usize::from(is_waiter);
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
