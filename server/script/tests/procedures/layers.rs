//! The crate's imports run one way.

use std::fs;
use std::path::Path;

/// From the bottom up, each with the names that the crate's root exports from it.
const LAYERS: &[&[&str]] = &[
    &["luau"],
    &["config", "Config", "Heap"],
    &["keys"],
    &["user_keys", "UserKeys", "UserScan"],
    &["rules", "add", "to_proto_error", "user_range", "write_forbidden"],
    &["meter"],
    &["parcel"],
    &["transaction"],
    &["module", "Module"],
    &["output", "Output"],
    &["context", "Context", "Detacher"],
    &["run"],
    &["convert"],
    &["api"],
    &["sandbox"],
    &["vm"],
    &["pool"],
    &["review"],
    &["loading"],
    &["runtime", "Runtime", "compiling"],
    &["lib"],
];

/// A fork is a run that starts inside another.
const RECURSION: (&str, &str) = ("api", "pool");

fn height(name: &str) -> usize {
    let height = LAYERS.iter().position(|names| names.contains(&name));
    height.unwrap_or_else(|| panic!("`{name}` has no place in LAYERS"))
}

fn code_under(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| code_under(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap(),
    }
}

/// The first name of each path that starts at the crate's root.
fn imports(code: &str) -> Vec<&str> {
    let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
    let paths = lines.flat_map(|line| line.split("crate::").skip(1)).flat_map(|path| {
        path.strip_prefix('{').map_or_else(|| vec![path], |list| list.split(", ").collect())
    });
    paths
        .filter_map(|path| path.split(|it: char| !it.is_alphanumeric() && it != '_').next())
        .collect()
}

#[test]
fn no_module_imports_one_above_it() {
    let mut upwards = Vec::new();
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src")).unwrap() {
        let path = entry.unwrap().path();
        let (module, code) = (path.file_stem().unwrap().to_str().unwrap(), code_under(&path));
        let above = imports(&code).into_iter().filter(|name| height(name) > height(module));
        upwards.extend(above.map(|name| (module.to_owned(), name.to_owned())));
    }
    upwards.dedup();
    assert_eq!(upwards, [(RECURSION.0.to_owned(), RECURSION.1.to_owned())]);
}
