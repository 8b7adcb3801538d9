//! Which server a command talks to, and with what credentials.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use tinedb::units::{Span, parse_duration};
use tinedb_client::{Client, Config, Consistency};

use super::{Failure, Result, input};

#[derive(clap::Args)]
#[command(next_help_heading = "The server")]
pub struct Remote {
    /// The server, or a cluster's nodes with commas between; https:// for TLS
    #[arg(long, global = true, env = "TINEDB_URL", default_value = "http://127.0.0.1:7070")]
    pub url: String,
    /// The bearer token to send; other users of this machine can see a flag, but not a variable
    #[arg(
        long,
        global = true,
        env = "TINEDB_TOKEN",
        hide_env_values = true,
        allow_hyphen_values = true
    )]
    token: Option<String>,
    /// Send the first token in this file instead [without either: the file in TINEDB_TOKEN_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Trust the certificates in this PEM file, in place of the system's
    #[arg(long, global = true, env = "TINEDB_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// Give up when the server shows no sign of life for this long; a transaction may take longer
    #[arg(long, global = true, env = "TINEDB_SILENCE_TIMEOUT", value_name = "TIME")]
    #[arg(default_value = "10s", value_parser = parse_duration)]
    silence_timeout: Duration,
    /// With stale, a node of a cluster reads what it has without a majority, and writes fail
    #[arg(long, global = true, env = "TINEDB_CONSISTENCY", value_name = "LEVEL")]
    #[arg(default_value = "linearizable", value_parser = ["linearizable", "stale"])]
    consistency: String,
    /// The token of the first connection. Its file may be a pipe, which cannot be read again.
    #[arg(skip)]
    passed_token: OnceLock<String>,
}

impl Remote {
    pub async fn connect(&self) -> Result<Client> {
        // The server limits a transaction's time, and its operator may have raised that limit.
        let mut config = Config::new().timeout(Duration::MAX);
        let limit = self.silence_timeout;
        config = config.silence_timeout(limit).connect_timeout(limit).reconnect_time(limit);
        if let Some(token) = self.token()? {
            config = config.token(self.passed_token.get_or_init(|| token));
        }
        if let Some(path) = &self.ca_cert {
            config = config.ca_cert(input::read(path)?);
        }
        let consistency = Consistency::from_name(&self.consistency).unwrap_or_default();
        Ok(Client::connect_with(&self.url, config).await?.with_consistency(consistency))
    }

    /// Makes these settings the defaults of another `tinedb`, through variables that other users
    /// of the machine cannot see.
    pub fn pass_to<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("TINEDB_URL", &self.url).env("TINEDB_CONSISTENCY", &self.consistency);
        command.env("TINEDB_SILENCE_TIMEOUT", Span(self.silence_timeout).to_string());
        command.envs(self.ca_cert.iter().map(|path| ("TINEDB_CA_CERT", path)));
        command.envs(self.passed_token.get().map(|token| ("TINEDB_TOKEN", token)))
    }

    fn token(&self) -> Result<Option<String>> {
        // The variable is the server's too, so it must not override a token that was asked for.
        let servers = std::env::var_os("TINEDB_TOKEN_FILE").filter(|_| self.token.is_none());
        match self.token_file.clone().or(servers.map(PathBuf::from)) {
            Some(path) => first_token(&path).map(Some),
            None => Ok(self.token.clone()),
        }
    }
}

/// The file has the format of the server's.
fn first_token(path: &Path) -> Result<String> {
    let text = input::read(path)?;
    let mut words = text.split(['\r', '\n']).filter_map(|line| line.split_whitespace().next());
    let token = words.find(|word| !word.starts_with('#')).map(str::to_owned);
    token.ok_or_else(|| input::in_file(path)(Failure::new("it holds no token")))
}
