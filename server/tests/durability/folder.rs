//! A temporary data folder, and servers in this process that use it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use tinedb::{Config, Server};

use crate::fixture::Db;

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn open(&self) -> Db {
        self.open_with(|_| {})
    }

    pub fn open_with(&self, change: impl FnOnce(&mut Config)) -> Db {
        Db::with(|config| {
            config.data_dir = Some(self.path().into());
            change(config);
        })
    }

    /// Why a server will not start on it. The attempt must change nothing.
    pub fn refusal(&self) -> String {
        let (before, mut config) = (self.files(), Config::default());
        config.data_dir = Some(self.path().into());
        let message = Server::spawn(config).unwrap_err().to_string();
        assert!(self.files() == before, "the folder was changed");
        message
    }

    pub fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let paths = self.with_extension("log").into_iter().chain(self.with_extension("checkpoint"));
        paths.map(|path| (path.clone(), std::fs::read(path).unwrap())).collect()
    }

    /// Oldest first.
    pub fn with_extension(&self, extension: &str) -> Vec<PathBuf> {
        let paths = self.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
        let mut paths: Vec<_> =
            paths.filter(|path| path.extension() == Some(extension.as_ref())).collect();
        paths.sort();
        paths
    }

    pub fn last_segment(&self) -> PathBuf {
        self.with_extension("log").pop().unwrap()
    }
}
