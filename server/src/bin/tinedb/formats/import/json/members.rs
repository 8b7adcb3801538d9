//! Finds the member of a record that a field of the key names.

use tinedb_proto::Value;

use crate::formats::import::names;

/// Where a member is that a record lacks at its top level. Each holds a path, joined by dots.
pub enum Place {
    /// In the objects of this array.
    InList(String),
    /// In this object.
    Nested(String),
}

pub fn names(value: &Value) -> impl Iterator<Item = &str> + Clone {
    members(value).iter().map(|(name, _)| name.as_str())
}

fn members(value: &Value) -> &[(tinedb_proto::Text, Value)] {
    if let Value::Object(object) = value { object.iter().as_slice() } else { &[] }
}

/// The member named `path`, or else the one that its dots lead to, as in `user.id` or `tags.0`.
pub fn find<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    child(value, path).or_else(|| {
        let mut dots = path.match_indices('.');
        dots.find_map(|(dot, _)| find(child(value, &path[..dot])?, &path[dot + 1..]))
    })
}

fn child<'a>(value: &'a Value, name: &str) -> Option<&'a Value> {
    match value.as_array() {
        Some(elements) => elements.get(name.parse::<usize>().ok()?),
        None => names::find(name, names(value)).map(|index| &members(value)[index].1),
    }
}

/// Looks for `field` further inside `record`.
pub fn search(record: &Value, field: &str) -> Option<Place> {
    members(record).iter().find_map(|(name, member)| match member.as_array() {
        Some(list) => find(list.first()?, field).map(|_| Place::InList(name.to_string())),
        None if find(member, field).is_some() => Some(Place::Nested(name.to_string())),
        None => Some(match search(member, field)? {
            Place::InList(path) => Place::InList(format!("{name}.{path}")),
            Place::Nested(path) => Place::Nested(format!("{name}.{path}")),
        }),
    })
}
