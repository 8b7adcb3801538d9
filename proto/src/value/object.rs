use std::fmt;
use std::sync::Arc;

use super::{Text, Value};

/// The members of a JSON object: shared, sorted by name, each name once.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Object(Arc<[(Text, Value)]>);

impl Object {
    /// The member of this name.
    pub fn get(&self, name: &str) -> Option<&Value> {
        let index = self.0.binary_search_by(|(member, _)| member.as_str().cmp(name)).ok()?;
        Some(&self.0[index].1)
    }

    /// The members, in the order of their names.
    pub fn iter(&self) -> std::slice::Iter<'_, (Text, Value)> {
        self.0.iter()
    }

    /// How many members there are.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether this is `{}`.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Of members with the same name, the last one stands.
impl FromIterator<(Text, Value)> for Object {
    fn from_iter<I: IntoIterator<Item = (Text, Value)>>(members: I) -> Self {
        let mut members: Arc<[(Text, Value)]> = members.into_iter().collect();
        if members.is_sorted_by(|left, right| left.0 < right.0) {
            return Self(members);
        }
        Arc::make_mut(&mut members).sort_by(|left, right| left.0.cmp(&right.0));
        if members.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            let runs = members.chunk_by(|left, right| left.0 == right.0);
            members = runs.filter_map(<[_]>::last).cloned().collect();
        }
        Self(members)
    }
}

impl<'a> IntoIterator for &'a Object {
    type Item = &'a (Text, Value);
    type IntoIter = std::slice::Iter<'a, (Text, Value)>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl fmt::Debug for Object {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_map().entries(self.iter().map(|(name, value)| (name, value))).finish()
    }
}
