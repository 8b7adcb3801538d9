//! A data folder that someone moves or removes under a running server.

use std::fs;

use serde_json::json;

use crate::fixture::{Db, eventually};
use crate::folder::Folder;

#[test]
fn writes_are_refused_while_the_folder_is_gone_and_a_second_server_is_unharmed() {
    let parent = Folder::new();
    let (path, elsewhere) = (parent.path().join("data"), parent.path().join("elsewhere"));
    let open = || Db::with(|config| config.data_dir = Some(path.clone()));
    let first = open();
    first.put("a", 1);

    fs::rename(&path, &elsewhere).unwrap();
    first.request("PUT /v1/kv/a", "2").error(507, "storage_failed", "was removed or moved");
    assert_eq!(first.get("a"), 1);
    fs::rename(&elsewhere, &path).unwrap();
    first.put("a", 3);

    fs::remove_dir_all(&path).unwrap();
    let second = open();
    second.put("b", 1);
    first.request("PUT /v1/kv/a", "4").error(507, "storage_failed", "was replaced");
    drop((second, first));
    assert_eq!(open().contents(), json!({"b": 1}));
}

#[test]
fn an_idle_server_notices_too() {
    let folder = Folder::new();
    let db = folder.open();
    fs::remove_file(folder.last_segment()).unwrap();
    eventually("the alert's counter rises", || db.metric("storage_failures_total") > 0);
}
