//! The tuner's verdict, in a form that can be applied at each arrival without asking the tuner.

use crate::space::{Setting, Space};

/// The setting for any number of long transactions in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allotment {
    pub(super) space: Space,
    pub(super) rule: Rule,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rule {
    Fixed(Setting),
    Measuring(Setting),
    Sharing { known_best: Option<Setting> },
}

impl Allotment {
    /// Under a steady load, or when fixed, this is one setting. Otherwise the transactions share
    /// the workers evenly, until there are enough to fill the best setting known.
    pub fn setting(self, in_flight: usize) -> Setting {
        match self.rule {
            Rule::Fixed(setting) | Rule::Measuring(setting) => setting,
            Rule::Sharing { known_best: Some(best) } if in_flight >= best.top_level.max(2) => best,
            Rule::Sharing { .. } => self.space.shared_by(in_flight),
        }
    }

    /// For a transaction that finds no other in flight, until another comes: every worker, unless
    /// the setting is fixed. It need not wait for the tuner to notice that a load has gone.
    pub fn lone_setting(self) -> Setting {
        match self.rule {
            Rule::Fixed(setting) => setting,
            Rule::Measuring(_) | Rule::Sharing { .. } => self.space.shared_by(1),
        }
    }
}
