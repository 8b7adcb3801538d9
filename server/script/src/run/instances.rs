//! The modules of a run that uses `require`, its own first.

use super::{Raise, fault};
use crate::Module;

#[derive(Default)]
pub(crate) struct Instances(Vec<(Module, State)>);

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Its top-level code is running.
    Begun,
    Made,
    Failed,
}

impl Instances {
    /// The position of the instance of `module`, if one has been made.
    pub(crate) fn find(&self, module: &Module) -> Result<Option<usize>, Raise> {
        let position = self.position_of(module);
        match position.map(|position| (position, self.0[position].1)) {
            Some((_, State::Made)) => Ok(position),
            Some((_, State::Failed)) | None => Ok(None),
            Some((first, State::Begun)) => {
                let begun = self.0[first..].iter().filter(|(_, state)| *state == State::Begun);
                let names: Vec<_> = begun.map(|(it, _)| it.name()).chain([module.name()]).collect();
                Err(fault(format!(
                    "modules require each other in a cycle, {}; move one require into a function",
                    names.join(" → ")
                )))
            }
        }
    }

    /// Gives the position of the new instance.
    pub(crate) fn begin(&mut self, module: &Module) -> usize {
        let position = self.position_of(module).unwrap_or(self.0.len());
        self.0.splice(position..self.0.len().min(position + 1), [(module.clone(), State::Begun)]);
        position
    }

    pub(crate) fn end(&mut self, position: usize, is_made: bool) {
        self.0[position].1 = if is_made { State::Made } else { State::Failed };
    }

    pub(crate) fn made(&self) -> impl Iterator<Item = (usize, &Module)> {
        let all = self.0.iter().enumerate();
        all.filter_map(|(at, (module, state))| (*state == State::Made).then_some((at, module)))
    }

    pub(super) fn modules(&self) -> impl Iterator<Item = &Module> {
        self.0.iter().map(|(module, _)| module)
    }

    fn position_of(&self, module: &Module) -> Option<usize> {
        self.modules().position(|other| other == module)
    }
}
