//! Idempotency keys that no two requests share, whichever client sends them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::Text;

/// In byte order, so that one client's keys ascend and land together in the server's index.
const DIGITS: &[u8; 64] = b"-0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz";

/// 84 random bits and a 54-bit count: together, the longest [`Text`] that needs no allocation.
const RANDOM_DIGITS: usize = 14;
const COUNT_DIGITS: usize = 9;

/// How many keys the server is told to forget at once. Fewer are left to expire.
const FORGOTTEN_TOGETHER: usize = 64;
const _: () = assert!(FORGOTTEN_TOGETHER <= tinedb_proto::wire::MAX_FORGOTTEN_KEYS);

pub(crate) struct Keys {
    prefix: [u8; RANDOM_DIGITS],
    count: AtomicU64,
    spent: Mutex<Vec<Text>>,
}

impl Keys {
    pub fn new() -> Self {
        let mut random = [0; RANDOM_DIGITS];
        getrandom::fill(&mut random).expect("the operating system has a source of randomness");
        let prefix = random.map(|byte| DIGITS[usize::from(byte % 64)]);
        Self { prefix, count: AtomicU64::new(0), spent: Mutex::default() }
    }

    pub fn next(&self) -> Text {
        let mut count = self.count.fetch_add(1, Ordering::Relaxed);
        let mut key = [0; RANDOM_DIGITS + COUNT_DIGITS];
        key[..RANDOM_DIGITS].copy_from_slice(&self.prefix);
        for digit in key[RANDOM_DIGITS..].iter_mut().rev() {
            *digit = DIGITS[(count % 64) as usize];
            count /= 64;
        }
        std::str::from_utf8(&key).expect("the digits are ASCII").into()
    }

    /// Notes that no request with `key` can reach the server again. Now and then, returns a batch
    /// of such keys for the server to forget.
    pub fn spend(&self, key: Text) -> Option<Arc<[Text]>> {
        let mut spent = self.spent.lock();
        spent.push(key);
        (spent.len() == FORGOTTEN_TOGETHER).then(|| spent.drain(..).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_ascend_and_differ_between_clients() {
        let keys = Keys::new();
        let issued: Vec<_> = (0..5000).map(|_| keys.next()).collect();
        assert!(issued.is_sorted_by(|left, right| left < right));
        assert_ne!(Keys::new().next(), issued[0]);
    }
}
