//! The tuner's verdict, in a form that can be applied at each arrival without asking the tuner.

use crate::space::{Setting, Space};

/// The setting for any number of long transactions in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allotment(Rule);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rule {
    Hold(Setting),
    Share { space: Space, known_best: Option<Setting> },
}

impl Allotment {
    pub(super) fn hold(setting: Setting) -> Self {
        Self(Rule::Hold(setting))
    }

    pub(super) fn share(space: Space, known_best: Option<Setting>) -> Self {
        Self(Rule::Share { space, known_best })
    }

    /// Under a steady load, or when fixed, this is one setting. Otherwise the transactions share
    /// the workers evenly, and a lone one has them all, until there are enough to fill the best
    /// setting known.
    pub fn setting(self, in_flight: usize) -> Setting {
        match self.0 {
            Rule::Hold(setting) => setting,
            Rule::Share { known_best: Some(best), .. } if in_flight >= best.top_level.max(2) => {
                best
            }
            Rule::Share { space, .. } => space.shared_by(in_flight),
        }
    }
}
