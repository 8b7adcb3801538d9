//! What a node says about its cluster, and how fresh a read has to be.

use serde::{Deserialize, Serialize};

use crate::{Error, Result, Text, quote};

/// A cluster as one node sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct ClusterState {
    /// The name of the node that answers.
    pub node: Text,
    /// The name of the leader, or null while this node knows of none.
    pub leader: Option<Text>,
    /// Grows with each election.
    pub term: u64,
    /// In the order of their names.
    pub members: Vec<Member>,
}

/// One node of a cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Member {
    /// Its name.
    pub node: Text,
    /// Where its peers reach it.
    pub address: Text,
    /// What it does.
    pub role: Role,
}

/// What a member does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// It runs the transactions that write.
    Leader,
    /// It stores the leader's commits, and votes.
    Follower,
    /// It has joined, and does not vote until it has caught up.
    Learner,
}

/// How fresh a read has to be. On a single server it always is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Consistency {
    /// It sees every commit that was acknowledged before it began, and needs a majority.
    #[default]
    Linearizable,
    /// It sees what the node has, which may be old, and needs no other node. It may not write.
    Stale,
}

impl ClusterState {
    /// A state with these fields.
    pub fn new(node: Text, leader: Option<Text>, term: u64, members: Vec<Member>) -> Self {
        Self { node, leader, term, members }
    }
}

impl Member {
    /// A member with these fields.
    pub fn new(node: Text, address: Text, role: Role) -> Self {
        Self { node, address, role }
    }
}

impl Role {
    /// The role as JSON spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Leader => "leader",
            Self::Follower => "follower",
            Self::Learner => "learner",
        }
    }
}

impl Consistency {
    /// The level that JSON and a query spell this way.
    pub fn from_name(name: &str) -> Result<Self> {
        match name {
            "linearizable" => Ok(Self::Linearizable),
            "stale" => Ok(Self::Stale),
            _ => Err(Error::bad_request(format!(
                "`consistency` must be \"linearizable\" or \"stale\", not {}",
                quote(name)
            ))),
        }
    }

    pub(crate) fn is_default(&self) -> bool {
        *self == Self::Linearizable
    }
}
