//! What one node of a cluster keeps on disk: a [`RaftLog`] and [`Snapshots`], each in a folder of
//! its own. Both hold opaque bytes, in the same checksummed frames as a single server's files.

mod log;
mod snapshots;

pub use self::log::{Change, RaftLog};
pub use self::snapshots::{SnapshotReader, SnapshotWriter, Snapshots};
use crate::error::{Result, cannot};
use crate::folder::Folder;
use crate::format::name::{Kind, Name};

/// Whether `folder` holds a single server's data.
pub fn has_single_log(folder: &dyn Folder) -> Result<bool> {
    Ok(!numbers(folder, Kind::Segment)?.is_empty()
        || !numbers(folder, Kind::Checkpoint)?.is_empty())
}

/// Removes a single server's files from `folder`, once a snapshot has taken their place.
pub fn remove_single_log(folder: &dyn Folder) {
    crate::pruning::remove_older(folder, u64::MAX);
}

/// The numbers of the files of one kind, in ascending order.
fn numbers(folder: &dyn Folder, kind: Kind) -> Result<Vec<u64>> {
    let listed = folder.list().map_err(cannot("list", folder.path()))?;
    let names = listed.iter().filter_map(|name| Name::parse(name));
    let mut numbers: Vec<_> = names.filter(|it| it.kind == kind).map(|it| it.version).collect();
    numbers.sort_unstable();
    Ok(numbers)
}
