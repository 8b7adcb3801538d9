//! What a write does to its key's deadline.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::{Error, Result};

/// The latest deadline, in Unix milliseconds: the end of the year 9999.
pub const MAX_DEADLINE_MS: u64 = 253_402_300_799_999;

/// When a key expires.
///
/// It serializes to the field that says the same in a `put`: `ttl_ms`, `expires_at_ms`,
/// `keep_expiry` or none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Expiry {
    /// The key has no deadline.
    #[default]
    Never,
    /// This many milliseconds after the request starts; at least 1.
    TtlMs(u64),
    /// At this time, in Unix milliseconds. A time that has passed deletes the key.
    AtMs(u64),
    /// The key keeps the deadline that it has, if any. Only a `put` takes this.
    Keep,
}

impl Expiry {
    /// After `ttl`, rounded up to a millisecond.
    pub fn after(ttl: Duration) -> Self {
        Self::TtlMs(whole_ms(ttl))
    }

    /// At `time`, rounded up to a millisecond.
    pub fn at(time: SystemTime) -> Self {
        Self::AtMs(time.duration_since(UNIX_EPOCH).map_or(0, whole_ms))
    }

    /// The expiry that a request's fields state. It may have at most one of them.
    pub fn from_fields(
        ttl_ms: Option<u64>,
        expires_at_ms: Option<u64>,
        keep_expiry: bool,
    ) -> Result<Self> {
        let (one, other) = match (ttl_ms, expires_at_ms, keep_expiry) {
            (None, None, false) => return Ok(Self::Never),
            (Some(ttl_ms), None, false) => return Ok(Self::TtlMs(ttl_ms)),
            (None, Some(at_ms), false) => return Ok(Self::AtMs(at_ms)),
            (None, None, true) => return Ok(Self::Keep),
            (Some(_), Some(_), _) => ("ttl_ms", "expires_at_ms"),
            (Some(_), None, true) => ("ttl_ms", "keep_expiry"),
            (None, Some(_), true) => ("expires_at_ms", "keep_expiry"),
        };
        Err(Error::bad_request(format!("`{one}` and `{other}` exclude each other; give only one")))
    }

    /// The deadline that this sets in a request that starts at `now_ms`, if it sets one. Refuses a
    /// TTL of 0, and a deadline after [`MAX_DEADLINE_MS`].
    pub fn deadline(self, now_ms: u64) -> Result<Option<u64>> {
        let (name, given, deadline) = match self {
            Self::Never | Self::Keep => return Ok(None),
            Self::TtlMs(0) => {
                return Err(Error::bad_request(
                    "`ttl_ms` must be at least 1; use delete to remove the key now",
                ));
            }
            Self::TtlMs(ttl_ms) => ("ttl_ms", ttl_ms, now_ms.saturating_add(ttl_ms)),
            Self::AtMs(at_ms) => ("expires_at_ms", at_ms, at_ms),
        };
        if deadline > MAX_DEADLINE_MS {
            return Err(Error::bad_request(format!(
                "`{name}` is {given}, which puts the deadline after the year 9999; give \
                 milliseconds, or leave it out for a key that never expires"
            )));
        }
        Ok(Some(deadline))
    }
}

fn whole_ms(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

impl Serialize for Expiry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_map(None)?;
        match self {
            Self::Never => {}
            Self::TtlMs(ttl_ms) => fields.serialize_entry("ttl_ms", ttl_ms)?,
            Self::AtMs(at_ms) => fields.serialize_entry("expires_at_ms", at_ms)?,
            Self::Keep => fields.serialize_entry("keep_expiry", &true)?,
        }
        fields.end()
    }
}
