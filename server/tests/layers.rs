//! The library's imports run one way, from each layer to those below it. Users' keys are reached
//! in one way, and durability is awaited in one place.

use std::fs;
use std::path::{Path, PathBuf};

/// From the top down. Layers in one row know nothing of each other.
const ROWS: &[&[&str]] = &[
    &["server"],
    &["transport"],
    &["service"],
    &["keyspace"],
    &["scheduler", "storage", "heap"],
    &["config"],
];

/// A transport reaches these only by asking the service.
const BEHIND_THE_SERVICE: &[&str] = &["keyspace", "scheduler", "storage"];

fn source_directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn row_of(layer: &str) -> Option<usize> {
    ROWS.iter().position(|row| row.contains(&layer))
}

fn rust_files(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| if path.is_dir() { rust_files(&path) } else { vec![path] })
        .filter(|path| path.extension().is_some_and(|extension| extension == "rs"))
        .collect()
}

/// Without comments, and without the unit tests at the end, which may start a whole server.
fn product_code(source: &str) -> String {
    let lines = source.lines().take_while(|line| !line.ends_with("mod tests {"));
    lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

/// The first name of each path that follows `root`, also inside braces.
fn names_after<'a>(code: &'a str, root: &str) -> Vec<&'a str> {
    let first_name = |path: &'a str| {
        path.trim_start().split(|letter: char| !letter.is_alphanumeric() && letter != '_').next()
    };
    let mut names = Vec::new();
    for rest in code.split(root).skip(1) {
        if !rest.starts_with('{') {
            names.extend(first_name(rest));
            continue;
        }
        let mut depth = 0;
        for (index, letter) in rest.char_indices() {
            depth += i32::from(letter == '{') - i32::from(letter == '}');
            match (depth, letter) {
                (0, _) => break,
                (1, '{' | ',') => names.extend(first_name(&rest[index + 1..])),
                _ => {}
            }
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

/// The layer that `name` is, or from which `lib.rs` exports it.
fn layer_of(name: &str) -> Option<&'static str> {
    let library = fs::read_to_string(source_directory().join("lib.rs")).unwrap();
    ROWS.concat().into_iter().find(|&layer| {
        layer == name || names_after(&library, &format!("pub use {layer}::")).contains(&name)
    })
}

/// The layers that the file at `path`, relative to `src`, imports and must not.
fn forbidden_imports(path: &Path, source: &str) -> Vec<&'static str> {
    let module = path.with_extension("");
    let module: Vec<_> = module.iter().filter(|&part| part != "mod").collect();
    let own = module[0].to_str().unwrap();
    let own_row = row_of(own).unwrap_or_else(|| panic!("{} is in no layer", path.display()));

    let code = product_code(source);
    let roots = ["crate::".to_owned(), "super::".repeat(module.len())];
    let names = roots.iter().flat_map(|root| names_after(&code, root));
    let is_allowed = |layer| {
        let is_hidden = own == "transport" && BEHIND_THE_SERVICE.contains(&layer);
        layer == own || (row_of(layer) > Some(own_row) && !is_hidden)
    };
    names.filter_map(layer_of).filter(|&layer| !is_allowed(layer)).collect()
}

#[test]
fn no_import_runs_against_the_arrows() {
    let mut offences = Vec::new();
    for file in rust_files(&source_directory()) {
        let path = file.strip_prefix(source_directory()).unwrap();
        if path.starts_with("bin") || path == Path::new("lib.rs") || path.ends_with("tests.rs") {
            continue;
        }
        for layer in forbidden_imports(path, &fs::read_to_string(&file).unwrap()) {
            offences.push(format!("{} imports {layer}", path.display()));
        }
    }
    assert!(offences.is_empty(), "see the table in src/lib.rs: {offences:#?}");
}

#[test]
fn each_spelling_of_a_wrong_import_is_found() {
    for (path, source, expected) in [
        ("config/mod.rs", "use crate::storage::Storage;", &["storage"][..]),
        ("config/tls.rs", "use crate::{Config, heap::{a, service}, Server};", &["heap", "server"]),
        ("heap/mod.rs", "fn f() { super::scheduler::g() }", &["scheduler"]),
        ("keyspace/a/b.rs", "use super::super::super::service::Service;", &["service"]),
        ("transport/http/mod.rs", "use crate::{\n    heap,\n    storage,\n};", &["storage"]),
        ("service/mod.rs", "use crate::{Config, keyspace};\n// crate::transport", &[]),
    ] {
        assert_eq!(forbidden_imports(Path::new(path), source), expected, "{source}");
    }
}

/// The code that may ask the engine for keys itself: `UserKeys`, the owners of the system keys, and
/// whatever copies or moves stored values without looking at what they mean.
const MAY_ASK_THE_ENGINE: &[&str] = &[
    "script/src/keys.rs",
    "script/src/user_keys.rs",
    "src/keyspace/expiry.rs",
    "src/keyspace/compaction.rs",
    "src/keyspace/detached",
    "src/keyspace/idempotency",
    "src/keyspace/modules.rs",
    "src/keyspace/system.rs",
    "src/storage",
    // Its `txn` is the client's.
    "src/bin",
];

fn asks_the_engine(source: &str) -> bool {
    let code: String = product_code(source).split_whitespace().collect();
    let methods = ["get(", "get_ordered(", "put(", "delete(", "scan(", "split(", "create("];
    let calls = |owner| methods.iter().any(|method| code.contains(&format!("{owner}.{method}")));
    ["txn", "store", "snapshot"].into_iter().any(calls)
}

#[test]
fn users_keys_are_reached_only_through_user_keys() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = ["src", "script/src"].map(|directory| rust_files(&root.join(directory))).concat();
    let (allowed, others): (Vec<_>, Vec<_>) = files
        .iter()
        .filter(|file| asks_the_engine(&fs::read_to_string(file).unwrap()))
        .map(|file| file.strip_prefix(root).unwrap())
        .filter(|path| !path.ends_with("tests.rs"))
        .partition(|path| MAY_ASK_THE_ENGINE.iter().any(|allowed| path.starts_with(allowed)));
    assert!(allowed.contains(&Path::new("src/keyspace/modules.rs")), "the search finds nothing");
    assert!(others.is_empty(), "these must go through `UserKeys`: {others:#?}");
}

#[test]
fn only_one_file_asks_the_log_or_the_cluster_to_wait_for_a_commit() {
    for call in ["becomes_durable(", "fate("] {
        let is_caller = |file: &PathBuf| {
            let code = product_code(&fs::read_to_string(file).unwrap());
            [".", "::"].iter().any(|before| code.contains(&format!("{before}{call}")))
        };
        let callers: Vec<_> =
            rust_files(&source_directory()).into_iter().filter(is_caller).collect();
        let expected = [source_directory().join("service/durability.rs")];
        assert_eq!(callers, expected, "the others must go through `Service::await_fate`");
    }
}
