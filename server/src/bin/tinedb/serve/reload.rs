//! Reads the token file and the certificate again on SIGHUP.

use std::io;

use tinedb::{Config, Tls, Tokens};
use tokio::signal::unix::{SignalKind, signal};

/// Catches the signal at once. The future answers it, and never ends.
pub fn on_hangup(config: &Config) -> io::Result<impl Future<Output = ()> + use<>> {
    let mut hangups = signal(SignalKind::hangup())?;
    let files = (config.tokens.clone(), config.tls.clone());
    Ok(async move {
        while hangups.recv().await.is_some() {
            let (tokens, tls) = files.clone();
            _ = tokio::task::spawn_blocking(move || reload(tokens, tls)).await;
        }
    })
}

fn reload(tokens: Option<Tokens>, tls: Option<Tls>) {
    if tokens.is_none() && tls.is_none() {
        tracing::info!("SIGHUP reloads --token-file and --tls-cert, and this server has neither");
    }
    let tokens = tokens.map(|tokens| ("the tokens", tokens.reload()));
    let tls = tls.map(|tls| ("the certificate and key", tls.reload()));
    for (what, outcome) in tokens.into_iter().chain(tls) {
        match outcome {
            Ok(()) => tracing::info!("reloaded {what}"),
            Err(error) => tracing::error!(%error, "kept {what} from before"),
        }
    }
}
