//! What a conditional request asks of a key's ETag, as RFC 9110 section 13 defines it.

use crate::{Error, Result, Text, quote};

/// HTTP's `If-Match` and `If-None-Match`. Each part that is set must hold.
///
/// An ETag is written as in HTTP, with its double quotes. It stands for a value, so a key that
/// returns to an earlier value has the earlier ETag again.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Precondition {
    /// The key is present, with one of these ETags. A weak one, with `W/`, never matches.
    pub if_match: Option<ETags>,
    /// The key is absent, or has none of these ETags. A `W/` before one makes no difference.
    pub if_none_match: Option<ETags>,
}

/// The value of `If-Match` or `If-None-Match`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ETags {
    /// `*`, which any value matches.
    Any,
    /// A list.
    OneOf(Vec<Text>),
}

const WEAK: &str = "W/";

impl Precondition {
    /// The key still has the value that came with `etag`.
    pub fn matches(etag: impl Into<Text>) -> Self {
        Self { if_match: Some(ETags::OneOf(vec![etag.into()])), ..Self::default() }
    }

    /// The key has a value.
    pub fn present() -> Self {
        Self { if_match: Some(ETags::Any), ..Self::default() }
    }

    /// The key has no value.
    pub fn absent() -> Self {
        Self { if_none_match: Some(ETags::Any), ..Self::default() }
    }

    /// Whether `if_match` holds for a key with `etag`, which is `None` for an absent key.
    pub fn passes_if_match(&self, etag: Option<&str>) -> bool {
        self.if_match.as_ref().is_none_or(|tags| tags.include(etag, |listed| listed))
    }

    /// Whether `if_none_match` holds for a key with `etag`, which is `None` for an absent key.
    pub fn passes_if_none_match(&self, etag: Option<&str>) -> bool {
        self.if_none_match.as_ref().is_none_or(|tags| !tags.include(etag, without_weakness))
    }

    /// Refuses what is no ETag. It could never match, so `if_none_match` would always pass.
    pub fn check(&self) -> Result<()> {
        let lists = [&self.if_match, &self.if_none_match].into_iter().flatten();
        match lists.flat_map(ETags::listed).find(|tag| !is_etag(tag)) {
            None => Ok(()),
            Some(tag) => Err(Error::bad_request(format!(
                "{} is not an ETag; send one as the server gave it, with its double quotes",
                quote(tag)
            ))),
        }
    }
}

impl ETags {
    fn listed(&self) -> &[Text] {
        if let Self::OneOf(tags) = self { tags } else { &[] }
    }

    fn include(&self, etag: Option<&str>, compared: fn(&str) -> &str) -> bool {
        etag.is_some_and(|etag| {
            *self == Self::Any || self.listed().iter().any(|listed| compared(listed) == etag)
        })
    }
}

fn without_weakness(tag: &str) -> &str {
    tag.strip_prefix(WEAK).unwrap_or(tag)
}

fn is_etag(tag: &str) -> bool {
    let opaque = without_weakness(tag).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    opaque.is_some_and(|text| text.bytes().all(|byte| byte > b' ' && byte != b'"'))
}
