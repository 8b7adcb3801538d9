//! What others do to a folder while its log is open.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tinedb_log::{DiskFolder, Error, Log, Result};
use tinedb_proto::Value;

use crate::history::options;

const CHECKPOINT: &str = "00000000000000000001.checkpoint";
const EARLIER: &str = "00000000000000000001.log";
const LAST: &str = "00000000000000000002.log";

/// Each commit fills its segment.
fn open(path: &Path) -> Log {
    Log::open(Arc::new(DiskFolder::lock(path).unwrap()), options(false, 40), |_, _| {}).unwrap()
}

fn append(log: &mut Log) -> Result<()> {
    log.append([(log.version() + 1, [(&b"key"[..], Some(&Value::Int(1)))])])
}

/// A folder with the three files above.
fn in_use() -> (TempDir, PathBuf, Log) {
    let parent = tempfile::tempdir().unwrap();
    let path = parent.path().join("data");
    let mut log = open(&path);
    append(&mut log).unwrap();
    log.begin_checkpoint().unwrap().finish().unwrap();
    append(&mut log).unwrap();
    append(&mut log).unwrap();
    // Any change from here on shows in the directory's time, however coarse the clock.
    fs::File::open(&path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    log.verify().unwrap();
    (parent, path, log)
}

fn replace_by_copy(path: &Path) {
    fs::copy(path, path.with_extension("copy")).unwrap();
    fs::rename(path.with_extension("copy"), path).unwrap();
}

fn cut(path: &Path) {
    fs::File::options().write(true).open(path).unwrap().set_len(32).unwrap();
}

#[test]
fn nothing_is_appended_that_a_restart_would_not_find() {
    type Change = fn(&Path);
    let remove: Change = |path| fs::remove_file(path).unwrap();
    let changes: [(&str, Change, &str); 8] = [
        ("", |path| fs::remove_dir_all(path).unwrap(), "removed"),
        ("", |path| fs::rename(path, path.with_file_name("elsewhere")).unwrap(), "moved"),
        (LAST, remove, "removed"),
        (EARLIER, remove, "removed"),
        (CHECKPOINT, remove, "removed"),
        (LAST, replace_by_copy, "replaced"),
        (LAST, cut, "cut short"),
        ("00000000000000000009.checkpoint", |path| fs::write(path, "").unwrap(), "added"),
    ];
    for (name, change, words) in changes {
        let (_parent, path, mut log) = in_use();
        change(&path.join(name));
        for outcome in [append(&mut log), log.begin_checkpoint().map(drop), log.close()] {
            let message = outcome.unwrap_err().to_string();
            assert!(message.contains(name) && message.contains(words), "{message}");
        }
    }
}

#[test]
fn a_finished_file_that_is_cut_short_is_noticed() {
    let (_parent, path, log) = in_use();
    cut(&path.join(CHECKPOINT));
    let started = Instant::now();
    while log.verify().is_ok() {
        assert!(started.elapsed() < Duration::from_secs(60));
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[test]
fn harmless_changes_stop_nothing_and_appends_resume_once_a_move_is_undone() {
    let (parent, path, mut log) = in_use();
    replace_by_copy(&path.join(CHECKPOINT));
    fs::write(path.join("notes.txt"), "").unwrap();
    fs::remove_file(path.join("lock")).unwrap();
    append(&mut log).unwrap();
    assert!(fs::File::open(path.join("lock")).unwrap().try_lock().is_err());

    fs::rename(&path, parent.path().join("elsewhere")).unwrap();
    assert!(matches!(append(&mut log), Err(Error::Displaced { .. })));
    fs::rename(parent.path().join("elsewhere"), &path).unwrap();
    append(&mut log).unwrap();
    drop(log);
    assert_eq!(open(&path).version(), 5);
}

#[test]
fn the_folder_of_a_second_server_on_the_same_path_is_left_alone() {
    let (_parent, path, mut first) = in_use();
    let checkpoint = first.begin_checkpoint().unwrap();
    fs::remove_dir_all(&path).unwrap();
    let mut second = open(&path);
    append(&mut second).unwrap();

    assert!(append(&mut first).unwrap_err().to_string().contains("replaced"));
    assert!(checkpoint.finish().is_err());
    append(&mut second).unwrap();
    drop((first, second));
    assert_eq!(open(&path).version(), 2);
}
