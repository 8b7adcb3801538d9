//! The real file layer.

use std::sync::Arc;

use tinedb_log::{DiskFolder, Error, Log, Options};
use tinedb_proto::Value;

#[test]
fn a_folder_has_one_holder_at_a_time() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("made/on/demand");
    let first = DiskFolder::lock(&path).unwrap();
    assert!(matches!(DiskFolder::lock(&path), Err(Error::Held { path: held }) if held == path));
    drop(first);
    DiskFolder::lock(&path).unwrap();
}

#[test]
fn either_lock_alone_keeps_a_server_out() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path();
    // Release 0.1.0 locks only the directory, and another host on NFS is seen to lock only the file.
    for locked in [path.to_owned(), path.join("lock")] {
        let own = DiskFolder::lock(path).unwrap();
        let other = std::fs::File::open(locked).unwrap();
        assert!(other.try_lock().is_err());
        drop(own);
        other.try_lock().unwrap();
        assert!(matches!(DiskFolder::lock(path), Err(Error::Held { .. })));
        other.unlock().unwrap();
    }
}

#[test]
fn a_file_in_the_folders_place_is_refused_by_name() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let message = DiskFolder::lock(file.path()).unwrap_err().to_string();
    assert!(message.contains(&format!("data folder {}", file.path().display())), "{message}");
}

#[test]
fn a_commit_of_hundreds_of_mebibytes_comes_back_whole_or_not_at_all() {
    let directory = tempfile::tempdir().unwrap();
    let value = Value::from("x".repeat(10 << 20));
    let recover = || {
        let (folder, mut count) = (Arc::new(DiskFolder::lock(directory.path()).unwrap()), 0);
        let apply =
            |_: &[u8], found: Option<Value>| count += u8::from(found == Some(value.clone()));
        (Log::open(folder, Options::default(), apply).unwrap(), count)
    };
    let keys: Vec<_> = (0..21).map(|key| [key]).collect();
    recover().0.append([(1, keys.iter().map(|key| (&key[..], Some(&value))))]).unwrap();
    assert_eq!(recover().1, 21);

    let segment = directory.path().join("00000000000000000000.log");
    std::fs::File::options().write(true).open(segment).unwrap().set_len(205 << 20).unwrap();
    assert_eq!(recover().1, 0);
}
