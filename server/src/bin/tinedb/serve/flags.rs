//! The flags of `tinedb serve`. Their defaults are those of [`Config`].

use std::io;
use std::path::PathBuf;

use clap::ArgAction;
use clap::builder::{BoolishValueParser, RangedU64ValueParser};
use tinedb::units::{Size, Span};
use tinedb::{Config, Fsync, Limits, Tls, Tokens};

/// Futures nest on the workers' stacks, which grow on demand; this bounds that growth.
const DEEPEST_FUTURES: u64 = 1000;

#[derive(clap::Args)]
pub struct Flags {
    /// The address to listen on; port 0 takes a free one
    #[arg(long, env = "TINEDB_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7070")]
    pub listen: String,

    /// How many threads run long transactions and futures [default: the cores available]
    #[arg(long, env = "TINEDB_WORKERS", value_name = "N", value_parser = count())]
    workers: Option<usize>,

    /// Give procedures txn.sleep, for tests and benchmarks
    #[arg(long, env = "TINEDB_ENABLE_SLEEP", value_parser = BoolishValueParser::new())]
    enable_sleep: bool,

    /// Commit a transaction whose reads went stale, if it can be ordered before what overtook it
    #[arg(long, env = "TINEDB_BACKDATE_COMMITS", value_name = "true|false")]
    #[arg(action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    #[arg(default_value_t = Config::default().backdate_commits, hide_possible_values = true)]
    backdate_commits: bool,

    /// A request that takes this long is logged, and listed in the dashboard
    #[arg(long, env = "TINEDB_SLOW_CALL_TIME", value_name = "TIME")]
    #[arg(default_value_t = Span(Config::default().slow_call_time))]
    slow_call_time: Span,

    #[command(flatten)]
    storage: StorageFlags,

    #[command(flatten)]
    cluster: super::cluster_flags::ClusterFlags,

    #[command(flatten)]
    access: AccessFlags,

    #[command(flatten)]
    limits: LimitFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Durability")]
struct StorageFlags {
    /// Keep the data in this folder, which is made if need be; without it, a restart loses all
    #[arg(long, env = "TINEDB_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,

    /// When the log is forced to disk
    #[arg(long, env = "TINEDB_FSYNC", value_name = "WHEN", value_enum, default_value_t)]
    fsync: Fsync,

    /// Write a checkpoint once the log is this large, and as large as the last checkpoint
    #[arg(long, env = "TINEDB_CHECKPOINT_AFTER", value_name = "SIZE")]
    #[arg(default_value_t = Size(Config::default().checkpoint_after_bytes))]
    checkpoint_after: Size,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
struct AccessFlags {
    /// Require a bearer token from this file: one a line, with `read-only` after it if it may not write
    #[arg(long, env = "TINEDB_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Allow an address other than loopback with no tokens: anyone who reaches it can read and write
    #[arg(long, env = "TINEDB_ALLOW_ANONYMOUS", value_parser = BoolishValueParser::new())]
    allow_anonymous: bool,

    /// A name by which the server may be reached, as behind a proxy; repeat it or use commas
    #[arg(long, env = "TINEDB_ALLOW_HOST", value_name = "NAME[:PORT]", value_delimiter = ',')]
    allow_host: Vec<String>,

    /// Speak TLS, with this PEM file of the server's certificate and any intermediate ones
    #[arg(long, env = "TINEDB_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The certificate's private key, as an unencrypted PEM file
    #[arg(long, env = "TINEDB_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
struct LimitFlags {
    /// The memory in use at which writes fail, while reads and deletes go on; nothing is evicted.
    /// The default is at most 4GiB, and fits this machine or container
    #[arg(long, env = "TINEDB_MAX_MEMORY", value_name = "SIZE")]
    #[arg(default_value_t = Size(Config::default().max_memory_bytes))]
    max_memory: Size,

    /// The most connections open at once
    #[arg(long, env = "TINEDB_MAX_CONNECTIONS", value_name = "N", value_parser = count())]
    #[arg(default_value_t = Config::default().max_connections)]
    max_connections: usize,

    /// How long a client may stall in sending a request or taking a reply
    #[arg(long, env = "TINEDB_CLIENT_TIMEOUT", value_name = "TIME")]
    #[arg(default_value_t = Span(Config::default().client_timeout))]
    client_timeout: Span,

    /// The largest request
    #[arg(long, env = "TINEDB_MAX_REQUEST_SIZE", value_name = "SIZE")]
    #[arg(default_value_t = Size(Limits::default().request_bytes))]
    max_request_size: Size,

    /// The largest results in one reply
    #[arg(long, env = "TINEDB_MAX_REPLY_SIZE", value_name = "SIZE")]
    #[arg(default_value_t = Size(Limits::default().reply_bytes))]
    max_reply_size: Size,

    /// The largest value
    #[arg(long, env = "TINEDB_MAX_VALUE_SIZE", value_name = "SIZE")]
    #[arg(default_value_t = Size(Limits::default().value_bytes))]
    max_value_size: Size,

    /// The most operations in a request, nested ones included
    #[arg(long, env = "TINEDB_MAX_OPERATIONS", value_name = "N", value_parser = count())]
    #[arg(default_value_t = Limits::default().ops)]
    max_operations: usize,

    /// The most futures in a transaction
    #[arg(long, env = "TINEDB_MAX_FUTURES", value_name = "N", value_parser = count())]
    #[arg(default_value_t = Limits::default().futures)]
    max_futures: usize,

    /// How deep futures may nest
    #[arg(long, env = "TINEDB_MAX_FUTURE_DEPTH", value_name = "N")]
    #[arg(value_parser = count().range(1..=DEEPEST_FUTURES))]
    #[arg(default_value_t = Limits::default().future_depth)]
    max_future_depth: usize,

    /// The largest module source
    #[arg(long, env = "TINEDB_MAX_MODULE_SIZE", value_name = "SIZE")]
    #[arg(default_value_t = Size(Limits::default().module_bytes))]
    max_module_size: Size,

    /// The most memory that a running procedure may use
    #[arg(long, env = "TINEDB_MAX_PROCEDURE_MEMORY", value_name = "SIZE")]
    #[arg(default_value_t = Size(Limits::default().procedure_memory_bytes))]
    max_procedure_memory: Size,

    /// How long a transaction may take; a request's timeout_ms can only shorten it
    #[arg(long, env = "TINEDB_TXN_TIMEOUT", value_name = "TIME")]
    #[arg(default_value_t = Span(Limits::default().txn_time))]
    txn_timeout: Span,

    /// How long an import or an export may take
    #[arg(long, env = "TINEDB_BULK_TIMEOUT", value_name = "TIME")]
    #[arg(default_value_t = Span(Config::default().bulk_timeout))]
    bulk_timeout: Span,

    /// How long an open transaction may go without a request
    #[arg(long, env = "TINEDB_IDLE_TIMEOUT", value_name = "TIME")]
    #[arg(default_value_t = Span(Limits::default().idle_time))]
    idle_timeout: Span,

    /// How long the reply to a request with an Idempotency-Key is kept
    #[arg(long, env = "TINEDB_IDEMPOTENCY_TTL", value_name = "TIME")]
    #[arg(default_value_t = Span(Limits::default().idempotency_time))]
    idempotency_ttl: Span,

    /// How long a detached future can be joined
    #[arg(long, env = "TINEDB_DETACHED_TTL", value_name = "TIME")]
    #[arg(default_value_t = Span(Limits::default().detached_time))]
    detached_ttl: Span,

    /// The most watches open at once
    #[arg(long, env = "TINEDB_MAX_WATCHERS", value_name = "N", value_parser = count())]
    #[arg(default_value_t = Config::default().max_watchers)]
    max_watchers: usize,

    /// How much of the latest changes is kept for watches that lag or resume; at most a quarter of
    /// --max-memory
    #[arg(long, env = "TINEDB_WATCH_HISTORY", value_name = "SIZE")]
    #[arg(default_value_t = Size(Config::default().watch_history_bytes))]
    watch_history: Size,

    /// The most transactions that wait for a change at once
    #[arg(long, env = "TINEDB_MAX_WAITERS", value_name = "N", value_parser = count())]
    #[arg(default_value_t = Config::default().max_waiters)]
    max_waiters: usize,

    /// The most live procedures open at once
    #[arg(long, env = "TINEDB_MAX_LIVE_PROCEDURES", value_name = "N", value_parser = count())]
    #[arg(default_value_t = Config::default().max_live_procedures)]
    max_live_procedures: usize,

    /// The most transactions open at once
    #[arg(long, env = "TINEDB_MAX_OPEN_TXNS", value_name = "N", value_parser = count())]
    #[arg(default_value_t = Config::default().max_open_txns)]
    max_open_txns: usize,

    /// The most long transactions that may wait for a worker
    #[arg(long, env = "TINEDB_MAX_QUEUED_TXNS", value_name = "N", value_parser = count())]
    #[arg(default_value_t = Config::default().max_queued_txns)]
    max_queued_txns: usize,
}

fn count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=u64::from(u32::MAX))
}

impl Flags {
    pub fn config(&self) -> io::Result<Config> {
        let mut config = Config::default();
        config.workers = self.workers.unwrap_or(config.workers);
        config.enable_sleep = self.enable_sleep;
        config.backdate_commits = self.backdate_commits;
        config.slow_call_time = self.slow_call_time.0;
        config.data_dir = self.storage.data_dir.clone();
        config.cluster = self.cluster.config()?;
        config.fsync = self.storage.fsync;
        config.checkpoint_after_bytes = self.storage.checkpoint_after.0;

        let AccessFlags { token_file, allow_anonymous, allow_host, tls_cert, tls_key } =
            &self.access;
        config.allow_anonymous = *allow_anonymous;
        let names = allow_host.iter().map(|name| name.trim()).filter(|name| !name.is_empty());
        config.allowed_hosts = names.map(str::to_owned).collect();
        config.tokens = token_file.as_ref().map(Tokens::read).transpose()?;
        if let (Some(certificate), Some(key)) = (tls_cert, tls_key) {
            config.tls = Some(Tls::read(certificate, key)?);
        }

        config.max_memory_bytes = self.limits.max_memory.0;
        config.max_connections = self.limits.max_connections;
        config.client_timeout = self.limits.client_timeout.0;
        config.bulk_timeout = self.limits.bulk_timeout.0;
        config.max_watchers = self.limits.max_watchers;
        config.watch_history_bytes = self.limits.watch_history.0;
        config.max_waiters = self.limits.max_waiters;
        config.max_live_procedures = self.limits.max_live_procedures;
        config.max_open_txns = self.limits.max_open_txns;
        config.max_queued_txns = self.limits.max_queued_txns;

        let (limits, flags) = (&mut config.limits, &self.limits);
        limits.request_bytes = flags.max_request_size.0;
        limits.reply_bytes = flags.max_reply_size.0;
        limits.value_bytes = flags.max_value_size.0;
        limits.ops = flags.max_operations;
        limits.futures = flags.max_futures;
        limits.future_depth = flags.max_future_depth;
        limits.module_bytes = flags.max_module_size.0;
        limits.procedure_memory_bytes = flags.max_procedure_memory.0;
        limits.txn_time = flags.txn_timeout.0;
        limits.idle_time = flags.idle_timeout.0;
        limits.idempotency_time = flags.idempotency_ttl.0;
        limits.detached_time = flags.detached_ttl.0;
        Ok(config)
    }
}
