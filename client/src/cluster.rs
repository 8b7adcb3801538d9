//! The calls that concern a cluster.

use tinedb_proto::{Action, Reply};

use crate::client::ask;
use crate::{Client, ClusterState, Config, Consistency, Error, Result, Text};

impl Client {
    /// Connects to a cluster, given the URLs of some or all of its nodes, each with its scheme.
    ///
    /// The client prefers the leader. When its node fails, falls silent or loses its majority, it
    /// moves to another, and sends again what that cannot apply twice. [`Client::connect`] does the
    /// same with URLs that are joined by commas.
    pub async fn connect_any(
        urls: impl IntoIterator<Item = impl AsRef<str>>,
        config: Config,
    ) -> Result<Self> {
        let urls: Vec<_> = urls.into_iter().map(|url| url.as_ref().to_owned()).collect();
        if let Some(url) = urls.iter().find(|url| !url.contains("://")) {
            let cause = "it must begin with http:// or https://";
            return Err(Error::InvalidUrl { url: url.clone(), cause });
        }
        Self::connect_with(urls.join(","), config).await
    }

    /// A clone, on the same connection, whose calls have this `consistency`. With
    /// [`Consistency::Stale`], those that write fail.
    #[must_use]
    pub fn with_consistency(&self, consistency: Consistency) -> Self {
        let mut client = self.clone();
        client.config.consistency = consistency;
        client
    }

    /// The cluster as the client's node sees it. On a single server this is `not_found`.
    pub async fn cluster(&self) -> Result<ClusterState> {
        ask!(self, Action::GetCluster, Reply::Cluster(state) => Ok(*state))
    }

    /// Removes the member `node` from the cluster, for good.
    pub async fn remove_member(&self, node: impl Into<Text>) -> Result<()> {
        ask!(self, Action::RemoveMember { node: node.into() }, Reply::Done => Ok(()))
    }

    /// Makes the member `node` the leader.
    pub async fn transfer_leader(&self, node: impl Into<Text>) -> Result<()> {
        ask!(self, Action::TransferLeader { node: node.into() }, Reply::Done => Ok(()))
    }
}
