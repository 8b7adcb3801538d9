//! `tinedb cluster`: the members and their roles, and changes to them.

use serde_json::json;

use super::output::{self, print};
use super::{Failure, Remote, Result, table};

#[derive(clap::Subcommand)]
pub enum ClusterCommand {
    /// Remove a member for good
    Remove {
        /// Its --node
        name: String,
    },
    /// Make a member the leader
    Transfer {
        /// Its --node
        name: String,
    },
}

pub async fn run(remote: &Remote, command: Option<ClusterCommand>) -> Result<()> {
    let client = remote.connect().await?;
    let changed = match command {
        Some(ClusterCommand::Remove { name }) => client.remove_member(name).await,
        Some(ClusterCommand::Transfer { name }) => client.transfer_leader(name).await,
        None if !output::is_terminal() => return print(&client.cluster().await?),
        None => {
            let state = client.cluster().await?;
            let leader =
                state.leader.as_deref().map_or("no leader".into(), |it| format!("{it} leads"));
            output::tell(
                "cluster",
                &format!("{leader} in term {}, as {} sees it", state.term, state.node),
            );
            let rows = state.members.iter().map(|member| {
                [member.node.as_str(), member.role.as_str(), member.address.as_str()]
                    .map(str::to_owned)
            });
            return table::print(["NODE", "ROLE", "ADDRESS"], rows);
        }
    };
    changed.map_err(Failure::of_change)?;
    print(&json!({ "ok": true }))
}
