//! What a node must know of its majority before it tells the outcome of a transaction.
//!
//! A commit proves by its own entry that its node led. An outcome that wrote nothing, such as a
//! failed check, has no entry, and its node may have been replaced before it read.

use std::time::Instant;

use tinedb_cluster::Fate;
use tinedb_proto::{Reply, Result};
use tinedb_script::to_proto_error;
use tinedb_stm as stm;

use super::{no_leader, outcome_unknown};
use crate::service::Service;
use crate::service::life::Terms;

/// The version whose fate [`confirm`] needs, or `None` if the outcome rests on no commit in doubt.
pub(in crate::service) fn version_to_confirm(
    service: &Service,
    terms: &Terms,
    outcome: &stm::Result<Reply>,
) -> Option<u64> {
    let version = terms.control.version();
    match outcome {
        // It has passed the read barrier already. But one that waits looks at commits that are only
        // ordered.
        _ if terms.options.is_read_only() => (!service.is_durable(version)).then_some(version),
        _ if terms.control.has_written() => Some(version),
        Err(stm::Error::Unwritable) => None,
        // The client's next try has to see the rival's commit.
        Err(stm::Error::Conflict) => Some(service.store.version()),
        Err(error) if error.is_interrupt() => None,
        _ => (version > 0).then_some(version),
    }
}

pub(in crate::service) async fn confirm(
    service: &Service,
    terms: &Terms,
    version: u64,
    fate: Fate,
    outcome: stm::Result<Reply>,
) -> Result<Reply> {
    let is_confirmed = match fate {
        _ if terms.options.is_read_only() => fate == Fate::Committed,
        Fate::Unknown if terms.control.has_written() => return Err(outcome_unknown()),
        _ if terms.control.has_written() => fate == Fate::Committed,
        _ if matches!(outcome, Err(stm::Error::Conflict)) => true,
        Fate::Committed => Box::pin(still_leads(service, version)).await,
        Fate::Lost | Fate::Unknown => false,
    };
    if !is_confirmed {
        return Err(no_leader());
    }
    outcome.map_err(|error| to_proto_error(&error))
}

/// Whether a majority shows that no other node has led since this one read `version`.
async fn still_leads(service: &Service, version: u64) -> bool {
    let cluster = service.node();
    cluster.pass_barrier(Instant::now() + 2 * cluster.election_timeout()).await
        && cluster.is_in_own_epoch(version)
}
