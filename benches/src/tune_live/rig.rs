//! A server of its own, under load.

use std::time::Duration;

use anyhow::Result;
use tinedb_client::{Client, Config, TuningSetting};
use tinedb_tuner::{Setting, Space};

use super::load::Load;

const LONGEST_WARM_UP: Duration = Duration::from_secs(1);

pub struct Rig {
    pub client: Client,
    pub load: Load,
    /// The most transactions that can be running now.
    top_level: usize,
    _server: tinedb::Server,
}

impl Rig {
    pub async fn start(space: Space, clients: usize, sleep_ms: u16) -> Result<Self> {
        let mut config = tinedb::Config::default();
        (config.workers, config.enable_sleep) = (space.workers(), true);
        let server = tinedb::Server::spawn(config)?;
        let client = Client::connect_with(server.url(), Config::new().resend_writes(false)).await?;
        let load = Load::start(&client, clients, sleep_ms).await?;
        Ok(Self { client, load, top_level: space.workers(), _server: server })
    }

    /// Returns once the transactions that started under the last setting have had time to end.
    pub async fn fix(&mut self, setting: Setting) -> Result<()> {
        let Setting { top_level, futures_per_txn } = setting;
        self.client.set_tuning(TuningSetting::Fixed { top_level, futures_per_txn }).await?;
        let earlier = std::mem::replace(&mut self.top_level, top_level);
        self.load.let_pass(earlier.saturating_sub(top_level), Duration::MAX).await?;
        self.load.let_pass(top_level, LONGEST_WARM_UP).await
    }
}
