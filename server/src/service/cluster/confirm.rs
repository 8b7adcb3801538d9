//! Holds the outcome of a transaction until a majority stands behind it.

use std::time::Instant;

use tinedb_cluster::Fate;
use tinedb_proto::{Reply, Result};
use tinedb_script::to_proto_error;
use tinedb_stm::{self as stm, Control};

use super::{no_leader, outcome_unknown};
use crate::service::Service;

/// A commit proves by its own entry that its node led. An outcome that wrote nothing, such as a
/// failed check, has no entry, and its node may have been replaced before it read.
pub(in crate::service) async fn confirm(
    service: &Service,
    control: &Control,
    is_read_only: bool,
    outcome: stm::Result<Reply>,
) -> Result<Reply> {
    let (cluster, version) = (service.node(), control.version());
    if is_read_only {
        if cluster.fate(version).await != Fate::Committed {
            return Err(no_leader());
        }
    } else if control.has_written() {
        match cluster.fate(version).await {
            Fate::Committed => {}
            Fate::Lost => return Err(no_leader()),
            Fate::Unknown => return Err(outcome_unknown()),
        }
    } else if matches!(outcome, Err(stm::Error::Unwritable)) {
        return Err(no_leader());
    } else if matches!(outcome, Err(stm::Error::Conflict)) {
        // The client's next try has to see the rival's commit.
        cluster.fate(service.store.version()).await;
    } else if version > 0 && !outcome.as_ref().is_err_and(stm::Error::is_interrupt) {
        let is_confirmed = cluster.fate(version).await == Fate::Committed
            && cluster.pass_barrier(Instant::now() + 2 * cluster.election_timeout()).await
            && cluster.is_in_own_epoch(version);
        if !is_confirmed {
            return Err(no_leader());
        }
    }
    outcome.map_err(|error| to_proto_error(&error))
}
