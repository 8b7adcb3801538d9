//! What a scan gives when it leaves values out or adds deadlines.

use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::{Item, Page, Text, Value};

/// An [`Item`] of a scan with `keys_only` or `with_expiry`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry<V = Value> {
    /// The key.
    pub key: Text,
    /// Its value. With `keys_only` it is null, and JSON leaves it out.
    pub value: V,
    /// Its deadline in Unix milliseconds, if it has one and the scan is `with_expiry`.
    pub expires_at_ms: Option<u64>,
}

/// A [`Page`] of a scan with `keys_only` or `with_expiry`.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Listing {
    /// The keys, in the order of the scan.
    pub items: Vec<Entry>,
    /// As [`Page::next`].
    pub next: Option<Text>,
}

impl<V> Entry<V> {
    /// An entry of these parts.
    pub fn new(key: Text, value: V, expires_at_ms: Option<u64>) -> Self {
        Self { key, value, expires_at_ms }
    }
}

impl Listing {
    /// A listing of these parts.
    pub fn new(items: Vec<Entry>, next: Option<Text>) -> Self {
        Self { items, next }
    }
}

impl<V> From<Entry<V>> for Item<V> {
    fn from(Entry { key, value, .. }: Entry<V>) -> Self {
        Self { key, value }
    }
}

impl From<Page> for Listing {
    fn from(Page { items, next }: Page) -> Self {
        Self::new(items.into_iter().map(|it| Entry::new(it.key, it.value, None)).collect(), next)
    }
}

impl From<Listing> for Page {
    fn from(Listing { items, next }: Listing) -> Self {
        Self { items: items.into_iter().map(Item::from).collect(), next }
    }
}

/// The object that the result of a `scan` operation holds.
impl From<Entry> for Value {
    fn from(Entry { key, value, expires_at_ms }: Entry) -> Self {
        if expires_at_ms.is_none() && !value.is_null() {
            return Item { key, value }.into();
        }
        let members =
            [("expires_at_ms", expires_at_ms.map(Value::from)), ("key", Some(key.into()))]
                .into_iter()
                .chain([("value", Some(value).filter(|value| !value.is_null()))]);
        Value::object(members.filter_map(|(name, it)| Some((Text::from_static(name), it?))))
    }
}

impl Serialize for Entry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut members = serializer.serialize_map(None)?;
        members.serialize_entry("key", &self.key)?;
        if !self.value.is_null() {
            members.serialize_entry("value", &self.value)?;
        }
        if let Some(deadline) = &self.expires_at_ms {
            members.serialize_entry("expires_at_ms", deadline)?;
        }
        members.end()
    }
}
