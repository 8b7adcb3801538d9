//! What becomes of puts that share a commit, if their leader is lost before that has a majority.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;
use tinedb_proto::{Reply, Request, Result};

use super::outcome_unknown;
use super::route::{Journey, Need, is_about_routing};
use crate::config::access::Caller;
use crate::service::{Answer, Service};

/// Enough to send each of the puts to the next leader by itself.
pub(in crate::service) struct Fallback {
    puts: Vec<Request>,
    caller: Caller,
    started: Instant,
    term: u64,
}

impl Fallback {
    /// To be made before the puts start.
    pub(in crate::service) fn new(
        service: &Service,
        puts: &[Request],
        caller: Caller,
        started: Instant,
    ) -> Self {
        Self { puts: puts.to_vec(), caller, started, term: service.node().view().term }
    }

    pub(in crate::service) fn behind(self, together: Answer, service: Arc<Service>) -> Answer {
        let Self { puts, caller, started, term } = self;
        Answer::later(async move {
            let error = match together.wait().await {
                Err(error) if is_about_routing(&error) => error,
                reply => return reply,
            };
            let travels = puts.into_iter().map(|put| {
                let journey = Journey::new(&service, put, caller, started, Need::Leader);
                let failed = Some((term, error.clone()));
                async move { journey.excuse(journey.travel(failed).await) }
            });
            common_reply(join_all(travels).await)
        })
    }
}

/// The puts get one reply. If their fates differ, only `outcome_unknown` is true of them all.
fn common_reply(replies: Vec<Result<Reply>>) -> Result<Reply> {
    let is_common = replies.array_windows().all(|[left, right]| left == right);
    replies.into_iter().next().filter(|_| is_common).unwrap_or_else(|| Err(outcome_unknown()))
}

#[cfg(test)]
mod tests {
    use super::super::no_leader;
    use super::*;

    #[test]
    fn no_put_is_told_the_fate_of_another() {
        assert_eq!(common_reply(vec![Ok(Reply::Done); 3]), Ok(Reply::Done));
        assert_eq!(common_reply(vec![Err(no_leader()); 3]), Err(no_leader()));
        let mixed = vec![Ok(Reply::Done), Ok(Reply::Done), Err(no_leader())];
        assert_eq!(common_reply(mixed), Err(outcome_unknown()));
    }
}
