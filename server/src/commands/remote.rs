//! Which server a command talks to.

use std::time::Duration;

use clap::Parser;
use tinedb_client::{Client, Config};

use super::Result;

#[derive(Parser)]
#[command(name = "tinedb", about = None)]
pub struct Remote {
    /// The server
    #[arg(long, env = "TINEDB_URL", default_value = "http://127.0.0.1:7070")]
    url: String,
}

impl Remote {
    pub async fn connect(&self) -> Result<Client> {
        // The server limits a transaction's time, and its operator may have raised that limit.
        Ok(Client::connect_with(&self.url, Config::new().timeout(Duration::MAX)).await?)
    }

    /// Takes flags out of a list of JSON arguments. To accept `-1e-5`, clap must be told to put
    /// everything that follows into the list; but no JSON begins with two hyphens.
    pub fn overridden_by(self, args: &mut Vec<String>) -> Self {
        let mut flags = vec!["tinedb".to_owned()];
        while let Some(index) = args.iter().position(|arg| arg.starts_with("--")) {
            let words = if args[index] == "--url" { 2 } else { 1 };
            flags.extend(args.drain(index..args.len().min(index + words)).filter(|it| it != "--"));
        }
        if flags.len() == 1 { self } else { Self::parse_from(flags) }
    }
}
