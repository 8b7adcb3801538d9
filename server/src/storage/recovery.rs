//! Fills a store from its folder.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use tinedb_log::{DiskFolder, Folder, Log, Options};
use tinedb_packed::Packed;
use tinedb_stm::{Key, Store};

use super::sharing::Sharing;
use crate::Fsync;

/// The store takes writes faster in batches, and frees overwritten values between them.
const BATCH_WRITES: usize = 4096;

pub(super) fn recover(store: &Store<Packed>, path: &Path, fsync: Fsync) -> tinedb_log::Result<Log> {
    recover_from(store, Arc::new(DiskFolder::lock(path)?), fsync)
}

pub(super) fn recover_from(
    store: &Store<Packed>,
    folder: Arc<dyn Folder>,
    fsync: Fsync,
) -> tinedb_log::Result<Log> {
    let (started, path) = (Instant::now(), folder.path().to_owned());
    let mut options = Options::default();
    options.sync_on_append = fsync == Fsync::Always;

    let (mut batch, mut sharing) = (Vec::with_capacity(BATCH_WRITES), Sharing::default());
    let log = Log::open_packed(folder, options, |key, value| {
        batch.push((Key::new(key), value.map(|value| sharing.adopt(key, value))));
        if batch.len() == BATCH_WRITES {
            store.restore(batch.drain(..));
        }
    })?;
    store.restore(batch);
    sharing.finish(store, BATCH_WRITES);
    store.collect();

    if log.torn_bytes() > 0 {
        tracing::warn!(bytes = log.torn_bytes(), "dropped an unfinished write from the log's end");
    }
    tracing::info!(
        "data is kept in {path:?}; recovered version {} in {:.2?}",
        log.version(),
        started.elapsed()
    );
    Ok(log)
}
