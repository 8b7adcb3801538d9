//! Keys: byte strings that are cheap to copy, and their hashes.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::num::NonZeroU64;
use std::ops::Deref;
use std::sync::{Arc, LazyLock};

const INLINE_BYTES: usize = 23;

/// The name of a box: a byte string, ordered by its bytes. A short key needs no allocation.
pub struct Key(Bytes);

impl Clone for Key {
    #[inline]
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }

    #[inline]
    fn clone_from(&mut self, source: &Self) {
        match (&mut self.0, &source.0) {
            (Bytes::Inline(own), Bytes::Inline(source)) => *own = *source,
            (own, source) => *own = source.clone(),
        }
    }
}

#[derive(Clone)]
enum Bytes {
    Inline(Inline),
    Shared(Arc<[u8]>),
}

/// A short key's bytes, then zeros, and in the last byte its length plus one.
///
/// Whole words stay in registers. A copy of single bytes that is read back as words stalls the
/// processor, and a scan copies each key several times.
#[derive(Clone, Copy, PartialEq)]
#[repr(C)]
struct Inline(u64, u64, NonZeroU64);

const _: () = assert!(size_of::<Key>() == 24);

impl Inline {
    #[inline]
    fn new(key: &[u8]) -> Self {
        let word = |start| u64::from_ne_bytes(word_at(key, start));
        let length = NonZeroU64::new(u64::from_be(key.len() as u64 + 1));
        Self(word(0), word(8), length.expect("it is at least one") | word(16))
    }

    /// These are in the order of the keys: the zeros after a key come before any other byte, and
    /// the length decides where all the bytes are equal.
    #[inline]
    fn order(self) -> (u64, u64, u64) {
        (self.0.to_be(), self.1.to_be(), self.2.get().to_be())
    }

    #[inline]
    #[allow(unsafe_code)]
    fn bytes(&self) -> &[u8] {
        let length = usize::from(self.2.get().to_be() as u8) - 1;
        // SAFETY: the three words have no padding, and `new` stored a length below their size.
        unsafe { std::slice::from_raw_parts(std::ptr::from_ref(self).cast(), length) }
    }
}

impl Key {
    /// Copies `key`.
    #[inline]
    pub fn new(key: impl AsRef<[u8]>) -> Self {
        match key.as_ref() {
            long if long.len() > INLINE_BYTES => Self(Bytes::Shared(long.into())),
            short => Self(Bytes::Inline(Inline::new(short))),
        }
    }

    /// The key as text, if it is UTF-8.
    pub fn to_str(&self) -> Option<&str> {
        str::from_utf8(self).ok()
    }
}

/// The eight bytes of `key` from `start`, with zeros beyond its end.
#[inline(always)]
fn word_at(key: &[u8], start: usize) -> [u8; 8] {
    let rest = key.get(start..).unwrap_or_default();
    let word = match (rest.first_chunk(), key.last_chunk()) {
        (Some(whole), _) => u64::from_le_bytes(*whole),
        (None, Some(last)) => u64::from_le_bytes(*last).unbounded_shr(64 - 8 * rest.len() as u32),
        (None, None) => rest.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte)),
    };
    word.to_le_bytes()
}

impl Deref for Key {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Inline(inline) => inline.bytes(),
            Bytes::Shared(bytes) => bytes,
        }
    }
}

impl AsRef<[u8]> for Key {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Key {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Key {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Bytes::Inline(one), Bytes::Inline(other)) => one == other,
            _ => **self == **other,
        }
    }
}

impl Eq for Key {}

impl PartialOrd for Key {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Key {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (&self.0, &other.0) {
            (Bytes::Inline(one), Bytes::Inline(other)) => one.order().cmp(&other.order()),
            _ => (**self).cmp(&**other),
        }
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "\"{}\"", self.escape_ascii())
    }
}

/// A borrowed key with its hash, which is computed once for every table that an access visits.
#[derive(Clone, Copy)]
pub(crate) struct Probe<'a> {
    pub hash: u64,
    pub bytes: &'a [u8],
}

impl<'a> Probe<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        // Seeded at random, so that clients cannot choose keys that collide.
        #[cfg(not(test))]
        static STATE: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
        // A model test's seed must replay in another process.
        #[cfg(test)]
        static STATE: LazyLock<foldhash::quality::FixedState> = LazyLock::new(Default::default);
        Self { hash: STATE.hash_one(bytes), bytes }
    }

    /// Whether these are its bytes. For the usual lengths that takes no call.
    #[inline]
    pub fn is(self, other: &[u8]) -> bool {
        fn ends<const N: usize>(bytes: &[u8]) -> Option<(&[u8; N], &[u8; N])> {
            bytes.first_chunk().zip(bytes.last_chunk())
        }
        self.bytes.len() == other.len()
            && match other.len() {
                8..=16 => ends::<8>(self.bytes) == ends(other),
                17..=32 => ends::<16>(self.bytes) == ends(other),
                _ => self.bytes == other,
            }
    }

    /// Compares its bytes with `other`. For the usual lengths that takes no call.
    #[inline]
    pub fn order(self, other: &[u8]) -> Ordering {
        let word = |bytes, start| u64::from_be_bytes(word_at(bytes, start));
        let start = |bytes| (word(bytes, 0), word(bytes, 8));
        start(self.bytes).cmp(&start(other)).then_with(|| self.bytes.cmp(other))
    }

    #[inline]
    pub fn to_owned(self) -> HashedKey {
        HashedKey { hash: self.hash, key: Key::new(self.bytes) }
    }
}

/// The owned form of a [`Probe`].
#[derive(Clone)]
pub(crate) struct HashedKey {
    pub hash: u64,
    pub key: Key,
}

impl HashedKey {
    #[inline]
    pub fn probe(&self) -> Probe<'_> {
        Probe { hash: self.hash, bytes: &self.key }
    }

    #[inline]
    pub fn is(&self, key: Probe<'_>) -> bool {
        self.hash == key.hash && key.is(&self.key)
    }
}

/// A set of key hashes. It serves where a collision costs no more than a needless conflict.
pub(crate) type HashSet = std::collections::HashSet<u64, foldhash::fast::FixedState>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_and_probes_are_ordered_like_their_bytes() {
        let random = &mut fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let mut byte = || [0, 0, 1, 255][random.usize(..4)];
            let (one, tail): (Vec<u8>, Vec<u8>) = (0..26).map(|_| (byte(), byte())).unzip();
            let other = [&one[..random.usize(..26)], &tail[..random.usize(..4)]].concat();
            let one = &one[..random.usize(..=26)];
            assert_eq!(&*Key::new(one), one);
            assert_eq!(Key::new(one).cmp(&Key::new(&other)), one.cmp(&other));
            assert_eq!(Probe::new(one).order(&other), one.cmp(&other));
        }
    }

    /// Behind a hash, a wrong comparison would show only in a collision.
    #[test]
    fn a_probe_compares_every_byte() {
        for length in 0..40 {
            let key = vec![7; length];
            assert!(
                Probe::new(&key).is(&key.clone()) && !Probe::new(&key).is(&vec![7; length + 1])
            );
            for place in 0..length {
                let mut other = key.clone();
                other[place] = 8;
                assert!(!Probe::new(&key).is(&other), "byte {place} of {length}");
            }
        }
    }
}
