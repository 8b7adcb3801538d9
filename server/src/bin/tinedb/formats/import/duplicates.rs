//! Finds rows that have the same key, without keeping the keys.
//!
//! Ascending keys, as in an export, cannot repeat and cost no memory. Others cost an 8-byte hash
//! each. Only the keys whose hashes repeat are then compared, in another pass.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use tinedb_proto::{Text, quote};

use super::notes::Notes;
use super::options::Duplicates;
use crate::formats::{Refusal, Result};

/// How many duplicates a report names.
const EXAMPLES: usize = 5;

#[derive(Default)]
pub struct Census {
    /// How many keys at the start ascend, and the last of them.
    ascending: usize,
    highest: Text,
    /// Of the keys after those.
    hashes: Vec<u64>,
    hasher: RandomState,
}

/// Which row is stored, for each key that may have several.
#[derive(Default)]
pub struct Winners {
    rows: HashMap<Text, Winner>,
    pub losers: u64,
}

struct Winner {
    /// Its place among the keys, since a line may hold many JSON records.
    index: usize,
    /// Of the latest row with this key.
    line: usize,
}

impl Census {
    pub fn count(&mut self, key: Text) {
        if self.hashes.is_empty() && self.highest < key {
            (self.ascending, self.highest) = (self.ascending + 1, key);
        } else {
            self.hashes.push(self.hasher.hash_one(key));
        }
    }

    /// Chooses among the rows of each key, and reports the others. `keys` gives the keys that were
    /// counted once more, with their lines.
    pub fn settle<K: Iterator<Item = Result<(usize, Text)>>>(
        self,
        keys: impl Fn() -> Result<K>,
        keep: Duplicates,
        notes: &Notes,
    ) -> Result<Winners> {
        let Self { ascending, mut hashes, hasher, .. } = self;
        let mut winners = Winners::default();
        if hashes.is_empty() {
            return Ok(winners);
        }
        for key in keys()?.take(ascending) {
            hashes.push(hasher.hash_one(key?.1));
        }
        hashes.sort_unstable();
        let repeated: HashSet<_> =
            hashes.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0]).collect();
        drop(hashes);
        if repeated.is_empty() {
            return Ok(winners);
        }

        let mut examples = String::new();
        for (index, key) in keys()?.enumerate() {
            let (line, key) = key?;
            if let Some(winner) = winners.rows.get_mut(&key) {
                if winners.losers < EXAMPLES as u64 {
                    let (key, earlier) = (quote(&key), winner.line);
                    examples +=
                        &format!("\n  line {line}: {key} is also the key of line {earlier}");
                }
                winners.losers += 1;
                winner.line = line;
                if keep == Duplicates::Last {
                    winner.index = index;
                }
            } else if repeated.contains(&hasher.hash_one(&key)) {
                winners.rows.insert(key, Winner { index, line });
            }
        }
        match (winners.losers, keep) {
            (0, _) => {}
            (rows, Duplicates::Error) => return Err(Refusal(report(rows, &examples, keep))),
            (rows, _) => notes.general(report(rows, &examples, keep)),
        }
        Ok(winners)
    }
}

impl Winners {
    /// Whether the key at `index` is to be stored.
    pub fn has(&self, key: &Text, index: usize) -> bool {
        self.rows.get(key).is_none_or(|winner| winner.index == index)
    }
}

fn report(rows: u64, examples: &str, keep: Duplicates) -> String {
    let mut report = match rows {
        1 => format!("1 row has a duplicate key{examples}"),
        _ => format!("{rows} rows have a duplicate key{examples}"),
    };
    if rows > EXAMPLES as u64 {
        report += &format!("\n  and {} more", rows - EXAMPLES as u64);
    }
    let outcome = match keep {
        Duplicates::First => "only the first row of each key is stored",
        Duplicates::Last => "only the last row of each key is stored",
        Duplicates::Error => "nothing is stored",
    };
    format!(
        "{report}\n  {outcome}; add a column to --key to keep them all, or choose with --duplicates"
    )
}
