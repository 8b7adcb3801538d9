//! Opens the data folder of a node of a cluster, which `tinedb-cluster` then keeps.

use std::io;
use std::path::Path;

use tinedb_cluster::{Cluster, Codec, Recovered};
use tinedb_packed::Packed;
use tinedb_stm::Store;

use super::{Readings, recovery};
use crate::{ClusterConfig, Config};

const CODEC: Codec<Packed> = Codec {
    encode: |value, out| assert!(value.encode(out), "no stored value is too deep to encode"),
    decode: |mut bytes| Packed::decode(&mut bytes).filter(|_| bytes.is_empty()),
};

/// Fills the empty `store` from `folder`.
pub(crate) fn recover_node(
    store: &Store<Packed>,
    folder: &Path,
    config: &Config,
    cluster: &ClusterConfig,
) -> io::Result<Recovered<Packed>> {
    if config.backdate_commits {
        tracing::warn!("--backdate-commits has no effect in a cluster");
    }
    tracing::info!("data is kept in {folder:?}, as the node {}", cluster.node);
    Recovered::open(cluster.settings(config, folder), store, CODEC, |single| {
        let log = recovery::recover_from(store, single, config.fsync).map_err(io::Error::other)?;
        Ok(log.version())
    })
}

/// A single server would see no data in a node's folder, and start empty.
pub(super) fn refuse_node_folder(folder: &Path) -> io::Result<()> {
    if !tinedb_cluster::is_node_folder(folder) {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "{folder:?} belongs to a node of a cluster; start it with --node, --peer-listen and \
         --cluster-secret-file"
    )))
}

impl From<&Cluster> for Readings {
    fn from(cluster: &Cluster) -> Self {
        let tinedb_cluster::Readings {
            groups,
            failures,
            checkpoints,
            is_checkpointing,
            log_bytes,
            ..
        } = cluster.readings();
        Self { groups, failures, checkpoints, is_checkpointing, log_bytes }
    }
}
