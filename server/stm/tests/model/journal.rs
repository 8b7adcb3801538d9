//! What the feed imports from `crate::journal`. The models have no log, so nothing is lost.

use crate::memory::Version;

pub struct Losses;

impl Losses {
    pub fn contains(&self, _: Version) -> bool {
        false
    }
}
