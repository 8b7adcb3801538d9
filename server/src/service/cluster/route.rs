//! Finds the node that can answer a request, and tries again when the leader changes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tinedb_cluster::{NodeId, View};
use tinedb_proto::class::{Class, Effect};
use tinedb_proto::{Action, Error, ErrorCode, Reply, Request, Result};
use tinedb_script::to_proto_error;
use tinedb_stm::{self as stm, Control};

use super::{no_leader, outcome_unknown, stopping};
use crate::config::access::Caller;
use crate::scheduler::Canceller;
use crate::service::open_table::holder_of;
use crate::service::{Answer, Attendance, Service};

const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// What a request needs of the node that answers it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    /// Any node will do, as it is.
    Nothing,
    /// Any node will do, behind the read barrier.
    Barrier,
    Leader,
    /// It belongs to a read-only transaction that is open on this node.
    Holder(NodeId),
}

impl Need {
    pub(super) fn of(request: &Request) -> Self {
        let class = Class::of(&request.action);
        let is_read = match &request.action {
            Action::GetCluster | Action::GetTuning | Action::SetTuning(_) => return Self::Nothing,
            Action::Txn { options, .. } | Action::Begin(options) => options.read_only,
            Action::BeginBulk { read_only } => *read_only,
            _ => class.effect == Effect::Reads,
        };
        match class.open_id.map(holder_of) {
            Some(None) => Self::Nothing,
            Some(Some(0)) => Self::Leader,
            Some(Some(node)) => Self::Holder(node),
            None if !is_read => Self::Leader,
            None if request.is_stale() => Self::Nothing,
            None => Self::Barrier,
        }
    }
}

/// One request on its way through the cluster.
pub(super) struct Journey {
    pub(super) service: Arc<Service>,
    pub(super) request: Request,
    pub(super) caller: Caller,
    pub(super) started: Instant,
    pub(super) need: Need,
    /// Cancelled when the client has hung up.
    pub(super) canceller: Canceller,
    pub(super) attendance: Attendance,
}

impl Service {
    pub(in crate::service) fn route(
        self: &Arc<Self>,
        mut request: Request,
        caller: Caller,
        started: Instant,
    ) -> Answer {
        let need = Need::of(&request);
        if need != Need::Leader {
            // Only the leader can store a record, and a read can be sent again without one.
            request.idempotency_key = None;
        }
        if need == Need::Nothing {
            return self.answer_here(request, caller, started);
        }
        let journey = Journey::new(self, request, caller, started, need);
        // This is the thread that may spend time on a large request.
        let (term, mut first) = (self.node().view().term, journey.start_at_once());
        let canceller =
            journey.request.idempotency_key.is_none().then(|| journey.canceller.clone());
        let may_wait = matches!(journey.request.action, Action::Txn { .. });
        let attendance = may_wait.then(|| journey.attendance.clone());
        let commit = first.as_ref().and_then(Answer::commit);
        let reply = async move {
            first.iter_mut().filter(|_| commit.is_some()).for_each(Answer::resolve_if_ready);
            match first {
                Some(Answer::Now(Ok(reply))) => Ok(reply),
                // Boxed, so that a write which only awaits its majority stays small.
                first => journey.excuse(Box::pin(journey.complete(term, first)).await),
            }
        };
        Answer::cancellable(canceller, reply).attended(attendance).committed_at(commit)
    }

    /// Like [`Service::abandon`], also for a transaction that is open on another node.
    pub(crate) fn abandon_anywhere(self: &Arc<Self>, id: &str, caller: Caller) {
        self.abandon(id, caller);
        let Some(cluster) = self.cluster.get() else { return };
        if holder_of(id)
            .is_some_and(|node| node != cluster.id() && (node != 0 || !cluster.is_leading()))
        {
            let rollback = Action::Rollback { id: id.into() }.into();
            self.scheduler.runtime.spawn(self.route(rollback, caller, Instant::now()).wait());
        }
    }
}

pub(super) fn is_about_routing(error: &Error) -> bool {
    matches!(error.code, ErrorCode::NoLeader | ErrorCode::OutcomeUnknown)
}

/// Whether a request that fails this way has first looked for the record of an earlier copy.
fn rests_on_a_look_up(error: &Error) -> bool {
    use ErrorCode::{Aborted, CheckFailed, Conflict, IdempotencyMismatch, NotFound};
    use ErrorCode::{PreconditionFailed, ProcedureError, TxnExpired, WrongType};
    let codes = [Aborted, CheckFailed, Conflict, IdempotencyMismatch, NotFound];
    codes.contains(&error.code)
        || [PreconditionFailed, ProcedureError, TxnExpired, WrongType].contains(&error.code)
}

/// The answer in a transaction whose node, or whose node's epoch, is gone.
pub(super) fn lost_txn() -> Error {
    let message = "the transaction was undone because the leader changed, or the node that held \
                   it was lost; run it again";
    Error::new(ErrorCode::Conflict, message)
}

impl Journey {
    pub(super) fn new(
        service: &Arc<Service>,
        request: Request,
        caller: Caller,
        started: Instant,
        need: Need,
    ) -> Self {
        let (service, canceller) = (Arc::clone(service), Canceller::new(Control::new()));
        Self {
            service,
            request,
            caller,
            started,
            need,
            canceller,
            attendance: Attendance::default(),
        }
    }

    /// A node that stops ends the waits for a change. Such a request can go on at another node.
    pub(super) fn excuse(&self, reply: Result<Reply>) -> Result<Reply> {
        match reply {
            Err(error)
                if error.code == ErrorCode::Cancelled && self.service.seats.server.has_ended() =>
            {
                Err(stopping())
            }
            reply => reply,
        }
    }

    /// Gets the reply. `first` is the try that was started at once, in `term`.
    async fn complete(&self, term: u64, first: Option<Answer>) -> Result<Reply> {
        let Some(first) = first else { return self.travel(None).await };
        match self.finish(first).await {
            Err(error) if is_about_routing(&error) => self.travel(Some((term, error))).await,
            reply => reply,
        }
    }

    /// Tries until the request has an answer, or until no leader has been found for too long.
    /// `failed` is a first try with its term.
    pub(super) async fn travel(&self, mut failed: Option<(u64, Error)>) -> Result<Reply> {
        let cluster = self.service.node();
        let patience = match &self.request.action {
            Action::Txn { options, .. } => options.timeout_ms.map(Duration::from_millis),
            _ => None,
        };
        let patience = patience.unwrap_or(Duration::MAX).min(cluster.patience());
        let (mut give_up_at, mut tried_at) = (self.started + patience, self.started);
        // The term in which a copy went unanswered. That copy can commit only in that term's epoch,
        // so a later leader knows its fate.
        let mut doubt = None;
        loop {
            if let Some((term, error)) = failed.take() {
                if error.code == ErrorCode::OutcomeUnknown {
                    if self.request.idempotency_key.is_none() {
                        return Err(error);
                    }
                    doubt = Some(term);
                }
                // A long run has used up the time that was meant for finding the next leader.
                if tried_at.elapsed() > cluster.patience() / 2 {
                    give_up_at = give_up_at.max(Instant::now() + patience / 2);
                }
                let stop = if Instant::now() >= give_up_at {
                    Some(no_leader())
                } else {
                    match self.canceller.interrupt(Instant::now() + RETRY_PAUSE).await {
                        stm::Error::Timeout => None,
                        cancelled => Some(to_proto_error(&cancelled)),
                    }
                };
                if let Some(error) = stop {
                    return Err(if doubt.is_some() { outcome_unknown() } else { error });
                }
            }
            let view = cluster.view();
            tried_at = Instant::now();
            let reply = match doubt {
                Some(term) if view.term <= term => Err(no_leader()),
                _ => self.try_once(&view, give_up_at).await,
            };
            match reply {
                Err(error) if is_about_routing(&error) => failed = Some((view.term, error)),
                Err(error) if doubt.is_some() && !rests_on_a_look_up(&error) => {
                    return Err(outcome_unknown());
                }
                reply => return reply,
            }
        }
    }

    async fn try_once(&self, view: &View, give_up_at: Instant) -> Result<Reply> {
        let cluster = self.service.node();
        let other_leader = view.leader.filter(|&leader| leader != cluster.id());
        let node = match self.need {
            Need::Holder(node) if node != cluster.id() => node,
            Need::Leader if let Some(leader) = other_leader => leader,
            Need::Barrier if view.leader.is_none() => return Err(no_leader()),
            // A follower may be far behind, or hold a key that only the leader can expire.
            Need::Barrier if let Some(leader) = other_leader => {
                match self.run_here(give_up_at).await {
                    Err(error) if error.code == ErrorCode::NoLeader => leader,
                    reply => return reply,
                }
            }
            _ => return self.run_here(give_up_at).await,
        };
        match view.member(node) {
            Some(member) => Box::pin(self.forward(member, view.term)).await,
            None if self.need == Need::Holder(node) => Err(lost_txn()),
            None => Err(no_leader()),
        }
    }
}
