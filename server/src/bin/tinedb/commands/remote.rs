//! Which server a command talks to, and with what credentials.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::parser::ValueSource;
use clap::{CommandFactory, Parser};
use tinedb_client::{Client, Config};

use super::input::{self, Assume};
use super::{Failure, Result};

#[derive(Parser)]
#[command(name = "tinedb", about = None)]
pub struct Remote {
    /// The server; https:// for one that speaks TLS
    #[arg(long, env = "TINEDB_URL", default_value = "http://127.0.0.1:7070")]
    url: String,
    /// The bearer token to send; other users of this machine can see a flag, but not a variable
    #[arg(long, env = "TINEDB_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,
    /// Send the first token in this file instead [without either: the file in TINEDB_TOKEN_FILE]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Trust the certificates in this PEM file, in place of the system's
    #[arg(long, env = "TINEDB_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
}

impl Remote {
    pub async fn connect(&self) -> Result<Client> {
        // The server limits a transaction's time, and its operator may have raised that limit.
        let mut config = Config::new().timeout(Duration::MAX);
        if let Some(token) = self.token()? {
            config = config.token(token);
        }
        if let Some(path) = &self.ca_cert {
            config = config.ca_cert(input::read(path, Assume::Unicode)?);
        }
        Ok(Client::connect_with(&self.url, config).await?)
    }

    fn token(&self) -> Result<Option<String>> {
        // The variable is the server's too, so it must not override a token that was asked for.
        let servers = std::env::var_os("TINEDB_TOKEN_FILE").filter(|_| self.token.is_none());
        match self.token_file.clone().or(servers.map(PathBuf::from)) {
            Some(path) => first_token(&path).map(Some),
            None => Ok(self.token.clone()),
        }
    }

    /// Takes flags out of a list of JSON arguments. To accept `-1e-5`, clap must be told to put
    /// everything that follows into the list; but no JSON begins with two hyphens.
    pub fn overridden_by(self, args: &mut Vec<String>) -> Self {
        let mut flags = vec!["tinedb".to_owned()];
        while let Some(index) = args.iter().position(|arg| arg.starts_with("--")) {
            let words = if args[index] == "--" || args[index].contains('=') { 1 } else { 2 };
            flags.extend(args.drain(index..args.len().min(index + words)).filter(|it| it != "--"));
        }
        let matches = Self::command().get_matches_from(flags);
        let is_given = |flag: &&str| matches.value_source(flag) == Some(ValueSource::CommandLine);
        let text = |flag| Some(flag).filter(is_given).and_then(|it| matches.get_one(it).cloned());
        let path = |flag| Some(flag).filter(is_given).and_then(|it| matches.get_one(it).cloned());
        Self {
            url: text("url").unwrap_or(self.url),
            token: text("token").or(self.token),
            token_file: path("token_file").or(self.token_file),
            ca_cert: path("ca_cert").or(self.ca_cert),
        }
    }
}

/// The file has the format of the server's.
fn first_token(path: &Path) -> Result<String> {
    let text = input::read(path, Assume::Unicode)?;
    let mut words = text.split(['\r', '\n']).filter_map(|line| line.split_whitespace().next());
    let token = words.find(|word| !word.starts_with('#')).map(str::to_owned);
    token.ok_or_else(|| Failure::new("it holds no token").at(input::name(path)))
}
