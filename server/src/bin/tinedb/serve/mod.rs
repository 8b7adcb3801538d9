//! `tinedb serve`: the server as a process, with its logs and signals.

mod cluster_flags;
mod flags;
mod reload;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

pub use flags::Flags;

pub async fn run(flags: Flags) -> ExitCode {
    let mut filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .with_env_var("TINEDB_LOG")
        .from_env_lossy();
    // openraft reports every missed heartbeat. The node itself says what an operator needs.
    if !filter.to_string().contains("openraft") {
        filter = filter.add_directive("openraft=off".parse().expect("it is a directive"));
    }
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        // Reporting a closed stderr on stderr would panic.
        .log_internal_errors(false)
        .init();

    match serve(&flags).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn serve(flags: &Flags) -> io::Result<()> {
    let config = flags.config()?;
    // The usual soft limit on open files is far below --max-connections. If it cannot be raised,
    // the server takes fewer.
    let maximum = getrlimit(Resource::Nofile).maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });

    // Before the address is logged, so that whoever waits for that line can signal at once.
    let mut signals = StopSignals::catch()?;
    tokio::spawn(reload::on_hangup(&config)?);
    // Caught, a limit on the size of files fails a write of the log rather than ending the process.
    let _file_too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    let listener = TcpListener::bind(&flags.listen).await.map_err(|error| {
        let address = &flags.listen;
        io::Error::other(format!(
            "cannot listen on {address}: {error}; give --listen a free HOST:PORT"
        ))
    })?;

    let (stop, stopped) = oneshot::channel();
    let impatience = async {
        signals.next().await;
        _ = stop.send(());
        signals.next().await;
    };
    tokio::select! {
        served = tinedb::serve(listener, config, async { _ = stopped.await }) => served,
        () = impatience => Err(io::Error::other("stopped by a second signal before the drain ended")),
    }
}

struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    fn catch() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
