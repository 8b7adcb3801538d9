//! The metrics that only a node of a cluster has.

use prometheus::{IntGauge, IntGaugeVec, Opts, Registry, TextEncoder};
use tinedb_cluster::Cluster;
use tinedb_proto::Role;

pub(in crate::service) fn render_metrics(cluster: &Cluster) -> prometheus::Result<String> {
    let registry = Registry::new_custom(Some("tinedb_cluster".into()), None)?;
    let (view, readings) = (cluster.view(), cluster.readings());
    let voters = view.members.iter().filter(|member| member.is_voter).count();
    for (name, help, level) in [
        ("has_leader", "1 while this node knows of a leader.", view.leader.is_some().into()),
        ("term", "Grows with each election.", view.term),
        ("voters", "Members that vote.", voters as u64),
        (
            "applied_entries",
            "Entries of the log that this node has applied.",
            readings.applied_entries,
        ),
    ] {
        let gauge = IntGauge::new(name, help)?;
        gauge.set(level as i64);
        registry.register(Box::new(gauge))?;
    }

    let own_role = view.member(cluster.id()).map(|member| match member.is_voter {
        _ if view.leader == Some(member.id) => Role::Leader,
        true => Role::Follower,
        false => Role::Learner,
    });
    let roles = IntGaugeVec::new(Opts::new("role", "1 for the role of this node."), &["role"])?;
    for role in [Role::Leader, Role::Follower, Role::Learner] {
        roles.with_label_values(&[role.as_str()]).set((own_role == Some(role)).into());
    }
    let help = "On the leader: the entries of the log that a member lacks.";
    let lags = IntGaugeVec::new(Opts::new("lag_entries", help), &["node"])?;
    for (node, lag) in &readings.lags {
        lags.with_label_values(&[node]).set(*lag as i64);
    }
    registry.register(Box::new(roles))?;
    registry.register(Box::new(lags))?;
    TextEncoder::new().encode_to_string(&registry.gather())
}
