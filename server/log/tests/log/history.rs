//! A run of commits and checkpoints, and the states that recovery may then give.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use tinedb_log::{Error, Log, Options, Result};
use tinedb_proto::Value;

use crate::simulation::Simulation;

pub type Keys = BTreeMap<Vec<u8>, Value>;
pub type Writes = Vec<(Vec<u8>, Option<Value>)>;

pub fn options(sync_on_append: bool, segment_bytes: u64) -> Options {
    let mut options = Options::default();
    (options.sync_on_append, options.segment_bytes) = (sync_on_append, segment_bytes);
    options
}

pub fn recover(folder: &Simulation, options: &Options) -> Result<(Log, Keys)> {
    let mut keys = Keys::new();
    let log = Log::open(Arc::new(folder.clone()), options.clone(), |key, value| {
        write(&mut keys, key, value);
    })?;
    Ok((log, keys))
}

fn write(keys: &mut Keys, key: &[u8], value: Option<Value>) {
    match value {
        Some(value) => keys.insert(key.into(), value),
        None => keys.remove(key),
    };
}

pub struct History {
    pub log: Log,
    pub promises: Promises,
    syncs_on_append: bool,
    random: Rng,
    last_tried: u64,
}

#[derive(Clone)]
pub struct Promises {
    /// The keys after each commit that was acknowledged.
    pub states: BTreeMap<u64, Keys>,
    /// The same for commits whose outcome was called unknown.
    pub unknown: BTreeMap<u64, Keys>,
    pub synced: u64,
}

impl Promises {
    pub fn nothing() -> Self {
        Self { states: [(0, Keys::new())].into(), unknown: [].into(), synced: 0 }
    }

    pub fn acknowledged(&self) -> u64 {
        *self.states.last_key_value().unwrap().0
    }

    /// Recovers `folder`, which must hold a state that existed, no older than `oldest`.
    #[track_caller]
    pub fn check(&self, folder: &Simulation, oldest: u64, case: &str) -> u64 {
        let (log, keys) =
            recover(folder, &Options::default()).unwrap_or_else(|error| panic!("{case}: {error}"));
        let version = log.version();
        assert!(version >= oldest, "{case}: recovered {version}, but {oldest} was promised");
        let expected = self.states.get(&version).or(self.unknown.get(&version));
        assert!(expected == Some(&keys), "{case}: the keys at {version} were never acknowledged");
        version
    }
}

impl History {
    pub fn open(folder: &Simulation, options: &Options) -> Result<Self> {
        let (log, keys) = recover(folder, options)?;
        let version = log.version();
        let states = [(version, keys)].into();
        Ok(Self {
            log,
            promises: Promises { states, unknown: [].into(), synced: version },
            syncs_on_append: options.sync_on_append,
            random: Rng::with_seed(version),
            last_tried: version,
        })
    }

    pub fn keys(&self) -> Keys {
        self.promises.states.last_key_value().unwrap().1.clone()
    }

    pub fn append(&mut self, group: &[Writes]) -> Result<()> {
        let (mut keys, mut states) = (self.keys(), BTreeMap::new());
        for writes in group {
            self.last_tried += self.random.u64(1..3);
            writes.iter().for_each(|(key, value)| write(&mut keys, key, value.clone()));
            states.insert(self.last_tried, keys.clone());
        }
        let writes = group.iter().map(|it| it.iter().map(|(key, value)| (&**key, value.as_ref())));
        let outcome = self.log.append(states.keys().copied().zip(writes));
        match outcome {
            Ok(()) => {
                self.promises.states.extend(states);
                self.promises.unknown.clear();
                if self.syncs_on_append {
                    self.promises.synced = self.last_tried;
                }
            }
            Err(Error::OutcomeUnknown { .. }) => self.promises.unknown.extend(states),
            Err(_) => {}
        }
        outcome
    }

    pub fn append_random(&mut self) -> Result<()> {
        let random = &mut self.random;
        let mut write = |_| {
            let value = match random.u8(..8) {
                0 => None,
                1 => Some("x".repeat(random.usize(..1200)).into()),
                2 => Some("\0".repeat(random.usize(..1200)).into()),
                _ => Some(random.i64(..).into()),
            };
            (vec![b'k', random.u8(..8)], value)
        };
        let sizes = &[2, 1, 3][..1 + self.last_tried as usize % 3];
        let group: Vec<Writes> = sizes.iter().map(|&n| (0..n).map(&mut write).collect()).collect();
        self.append(&group)
    }

    pub fn sync(&mut self) -> Result<()> {
        self.log.sync()?;
        self.promises.synced = self.promises.acknowledged();
        Ok(())
    }

    /// Writes a checkpoint, with commits going on meanwhile.
    pub fn checkpoint(&mut self) -> Result<u64> {
        let (mut checkpoint, keys) = (self.log.begin_checkpoint()?, self.keys());
        _ = self.append_random();
        keys.iter().try_for_each(|(key, value)| checkpoint.put(key, value))?;
        _ = self.append_random();
        checkpoint.finish()
    }

    /// Does some of everything, and goes on after failures as a server does. `after_each` is called
    /// between the steps.
    pub fn exercise(mut self, mut after_each: impl FnMut(&Promises)) -> Promises {
        for round in 1..=24 {
            _ = match round % 10 {
                0 => self.checkpoint().map(drop),
                4 => self.sync(),
                _ => self.append_random(),
            };
            after_each(&self.promises);
        }
        if self.log.close().is_ok() {
            self.promises.synced = self.promises.acknowledged();
        }
        self.promises
    }
}
