//! The flags of `tinedb serve` that make it a node of a cluster.

use std::io;
use std::path::PathBuf;

use tinedb::ClusterConfig;
use tinedb::units::Span;

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterFlags {
    /// Be the node of a cluster that has this name
    #[arg(long, env = "TINEDB_NODE", value_name = "NAME")]
    #[arg(requires_all = ["data_dir", "peer_listen", "cluster_secret_file"])]
    node: Option<String>,

    /// The address on which to listen for the other nodes
    #[arg(long, env = "TINEDB_PEER_LISTEN", value_name = "HOST:PORT", requires = "node")]
    peer_listen: Option<String>,

    /// Where the other nodes reach this one [default: its entry in --cluster, or --peer-listen]
    #[arg(long, env = "TINEDB_PEER_ADDRESS", value_name = "HOST:PORT", requires = "node")]
    peer_address: Option<String>,

    /// A file with the secret that all nodes share; whoever has it can read and write everything
    #[arg(long, env = "TINEDB_CLUSTER_SECRET_FILE", value_name = "FILE", requires = "node")]
    cluster_secret_file: Option<PathBuf>,

    /// Found a cluster of these nodes, with their peer addresses; ignored once the folder has one
    #[arg(long, env = "TINEDB_CLUSTER", value_name = "NAME=HOST:PORT,…", value_delimiter = ',')]
    #[arg(value_parser = founder, requires = "node", conflicts_with = "join")]
    cluster: Vec<(String, String)>,

    /// Join the cluster of the node with this peer address; ignored once the folder has one
    #[arg(long, env = "TINEDB_JOIN", value_name = "HOST:PORT", requires = "node")]
    join: Option<String>,

    /// How long a silent leader counts as alive; writes resume about twice this long after it dies
    #[arg(long, env = "TINEDB_ELECTION_TIMEOUT", value_name = "TIME")]
    #[arg(default_value_t = Span(ClusterConfig::DEFAULT_ELECTION_TIMEOUT))]
    election_timeout: Span,
}

fn founder(entry: &str) -> Result<(String, String), &'static str> {
    let (name, address) = entry.split_once('=').ok_or("write each node as NAME=HOST:PORT")?;
    Ok((name.trim().into(), address.trim().into()))
}

impl ClusterFlags {
    pub fn config(&self) -> io::Result<Option<ClusterConfig>> {
        let (Some(node), Some(listen), Some(path)) =
            (&self.node, &self.peer_listen, &self.cluster_secret_file)
        else {
            return Ok(None);
        };
        let text = std::fs::read(path).map_err(|error| {
            io::Error::other(format!(
                "cannot use --cluster-secret-file {}: {error}",
                path.display()
            ))
        })?;
        let secret = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).trim_ascii();
        let mut config = ClusterConfig::new(node, listen, secret);
        config.peer_address = self.peer_address.clone();
        config.founders = self.cluster.clone();
        config.join = self.join.clone();
        config.election_timeout = self.election_timeout.0;
        Ok(Some(config))
    }
}
