//! Removes the files that recovery will never read. One that stays is harmless, so a failure is
//! ignored.

use crate::folder::Folder;
use crate::format::name::Name;

/// Removes the files that the checkpoint at `version` makes useless. That checkpoint's name must be
/// synced. A file that stays is tried again after the next checkpoint.
pub fn remove_older(folder: &dyn Folder, version: u64) {
    remove(folder, |name| Name::parse(name).is_some_and(|name| name.version < version));
}

/// Removes the files that a crash left unfinished.
pub fn remove_temporary(folder: &dyn Folder) {
    remove(folder, Name::is_temporary);
}

fn remove(folder: &dyn Folder, is_useless: impl Fn(&str) -> bool) {
    for name in folder.list().unwrap_or_default().iter().filter(|name| is_useless(name)) {
        _ = folder.remove(name);
    }
}
