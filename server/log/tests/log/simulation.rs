//! A folder in memory that keeps apart what was written and what is on disk.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use tinedb_log::{File, Folder};

const SECTOR: usize = 512;

pub type Files = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Default)]
pub struct Simulation(Arc<Mutex<State>>);

#[derive(Clone, Default)]
pub struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    /// Each sets or removes names atomically. A power cut keeps any subset.
    unsynced_names: Vec<Vec<(String, Option<usize>)>>,
    /// How many changes and syncs have been asked for.
    pub steps: usize,
    /// The steps that fail.
    pub failing: std::ops::Range<usize>,
    /// The most bytes that all files together may have.
    pub capacity: Option<usize>,
}

#[derive(Clone, Default)]
struct Inode {
    cached: Vec<u8>,
    on_disk: Vec<u8>,
    /// What each unsynced sector has held since the last sync. A power cut keeps any one, or none.
    dirty: BTreeMap<usize, Vec<Vec<u8>>>,
}

impl Inode {
    fn mark_dirty(&mut self, start: usize, end: usize) {
        for sector in start / SECTOR..end.div_ceil(SECTOR) {
            let mut bytes = self.cached[sector * SECTOR..].iter().take(SECTOR).copied().collect();
            Vec::resize(&mut bytes, SECTOR, 0);
            self.dirty.entry(sector).or_default().push(bytes);
        }
    }

    fn flushed(&self, size: usize, mut pick: impl FnMut(usize) -> usize) -> Vec<u8> {
        let mut bytes = self.on_disk.clone();
        for (sector, contents) in &self.dirty {
            if let Some(content) = contents.get(pick(contents.len())) {
                bytes.resize(bytes.len().max((sector + 1) * SECTOR), 0);
                bytes[sector * SECTOR..][..SECTOR].copy_from_slice(content);
            }
        }
        bytes.resize(size, 0);
        bytes
    }

    fn after_power_cut(&self, random: &mut Rng) -> Vec<u8> {
        let (old, new) = (self.on_disk.len(), self.cached.len());
        let size = [old, new, new, random.usize(old.min(new)..=old.max(new))][random.usize(..4)];
        let loss = [0.0, 0.2, 0.6, 1.0][random.usize(..4)];
        self.flushed(size, |n| if random.f64() < loss { random.usize(..=n) } else { n - 1 })
    }
}

impl State {
    fn step(&mut self) -> io::Result<()> {
        self.steps += 1;
        if self.failing.contains(&(self.steps - 1)) {
            return Err(io::Error::other("injected failure"));
        }
        Ok(())
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn change_names(&mut self, change: Vec<(String, Option<usize>)>) {
        apply(&mut self.names, &change);
        self.unsynced_names.push(change);
    }

    pub fn used_bytes(&self) -> usize {
        self.names.values().map(|&inode| self.inodes[inode].cached.len()).sum()
    }
}

fn apply(names: &mut BTreeMap<String, usize>, change: &[(String, Option<usize>)]) {
    for (name, inode) in change {
        match inode {
            Some(inode) => names.insert(name.clone(), *inode),
            None => names.remove(name),
        };
    }
}

impl Simulation {
    pub fn holding(files: Files) -> Self {
        let mut state = State::default();
        for (name, bytes) in files {
            state.names.insert(name, state.inodes.len());
            state.inodes.push(Inode { cached: bytes.clone(), on_disk: bytes, dirty: [].into() });
        }
        state.synced_names = state.names.clone();
        Self(Arc::new(state.into()))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn files(&self) -> Files {
        let state = self.state();
        let file =
            |(name, &inode): (&String, &usize)| (name.clone(), state.inodes[inode].cached.clone());
        state.names.iter().map(file).collect()
    }

    /// The process is gone, but the system still has what it wrote, synced or not.
    pub fn after_kill(&self) -> Self {
        Self(Arc::new(State { steps: 0, failing: 0..0, ..self.state().clone() }.into()))
    }

    pub fn after_power_cut(&self, seed: u64) -> Self {
        let (state, mut random) = (self.state(), Rng::with_seed(seed));
        let mut names = state.synced_names.clone();
        for change in state.unsynced_names.iter().filter(|_| random.bool()) {
            apply(&mut names, change);
        }
        let file = |(name, inode): (String, usize)| {
            (name, state.inodes[inode].after_power_cut(&mut random))
        };
        Self::holding(names.into_iter().map(file).collect())
    }
}

impl Folder for Simulation {
    fn path(&self) -> &Path {
        Path::new("simulated")
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.state().names.keys().rev().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        let mut state = self.state();
        state.step()?;
        let inode = state.inodes.len();
        state.inodes.push(Inode::default());
        state.change_names(vec![(name.into(), Some(inode))]);
        Ok(Box::new(Handle(self.clone(), inode)))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(Handle(self.clone(), self.state().find(name)?)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.state();
        state.step()?;
        let inode = state.find(from)?;
        state.change_names(vec![(from.into(), None), (to.into(), Some(inode))]);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.state();
        state.step()?;
        state.find(name)?;
        state.change_names(vec![(name.into(), None)]);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.state();
        state.step()?;
        state.synced_names = state.names.clone();
        state.unsynced_names.clear();
        Ok(())
    }
}

struct Handle(Simulation, usize);

impl File for Handle {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.state().inodes[self.1].cached.len() as u64)
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let state = self.0.state();
        bytes.copy_from_slice(&state.inodes[self.1].cached[offset as usize..][..bytes.len()]);
        Ok(())
    }

    /// A write that fails leaves a part of itself, which may hold whole records.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (mut state, start) = (self.0.state(), offset as usize);
        let mut outcome = state.step();
        let mut end = start + if outcome.is_ok() { bytes.len() } else { bytes.len() * 3 / 4 };
        let free = state.capacity.map(|capacity| capacity.saturating_sub(state.used_bytes()));
        let inode = &mut state.inodes[self.1];
        if let Some(limit) = free.map(|free| inode.cached.len() + free).filter(|&it| it < end) {
            (end, outcome) = (limit, Err(ErrorKind::StorageFull.into()));
        }
        inode.cached.resize(inode.cached.len().max(end), 0);
        inode.cached[start..end].copy_from_slice(&bytes[..end - start]);
        inode.mark_dirty(start, end);
        outcome
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let (mut state, size) = (self.0.state(), size as usize);
        state.step()?;
        let inode = &mut state.inodes[self.1];
        inode.cached.truncate(size);
        inode.mark_dirty(size, size);
        Ok(())
    }

    /// A sync that fails writes every other sector and calls them all clean, as Linux may.
    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.state();
        let is_dead = state.failing.end == usize::MAX;
        let outcome = state.step();
        if outcome.is_ok() || !is_dead {
            let (inode, mut skips) = (&mut state.inodes[self.1], false);
            inode.on_disk = inode.flushed(inode.cached.len(), |count| {
                skips = outcome.is_err() && !skips;
                if skips { count } else { count - 1 }
            });
            inode.dirty.clear();
        }
        outcome
    }
}
