//! Idempotency keys that no two requests share, whichever client sends them.
//!
//! A key is a slot and a serial number; see [`SLOT_MARK`]. Once a write is answered, the next one
//! takes its slot, and the server overwrites one record rather than adding and deleting one.
//! The puts of a pipeline share a slot; see [`SHARED_SLOT_MARK`].

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tinedb_proto::wire::{SHARED_SLOT_MARK, SLOT_MARK};

use crate::Text;

/// In byte order, so that one client's keys ascend and land together in the server's index.
const DIGITS: &[u8; 64] = b"-0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz";

/// The mark, 72 random bits, the slot's number and the serial number: together, the longest
/// [`Text`] that needs no allocation.
const SLOT_START: usize = 13;
const SERIAL_START: usize = 19;
const KEY_BYTES: usize = 23;

/// The server keeps a record for each of these, until the slot is used again or the record expires.
const MOST_FREE_SLOTS: usize = 256;
/// How many keys the server is told to forget at once. Fewer are left to expire.
const FORGOTTEN_TOGETHER: usize = 64;
const _: () = assert!(FORGOTTEN_TOGETHER <= tinedb_proto::wire::MAX_FORGOTTEN_KEYS);

pub(crate) struct Keys {
    prefix: [u8; SLOT_START],
    slots: AtomicU64,
    /// The next key of each slot that no request is using.
    free: Mutex<Vec<Text>>,
    spent: Mutex<Vec<Text>>,
}

/// A slot for up to [`SharedSlot::PUTS`] puts. It uses up all the serial numbers that differ only in
/// their last digit.
pub(crate) struct SharedSlot([u8; KEY_BYTES]);

impl SharedSlot {
    pub const PUTS: usize = DIGITS.len();

    /// The key of the put at `place`.
    pub fn key(&self, place: usize) -> Text {
        let mut key = self.0;
        (key[0], key[KEY_BYTES - 1]) = (SHARED_SLOT_MARK, b'0' + (place % Self::PUTS) as u8);
        text(&key)
    }

    /// What to [`Keys::spend`] once all its puts are answered.
    pub fn last_key(mut self) -> Text {
        self.0[KEY_BYTES - 1] = DIGITS[DIGITS.len() - 1];
        text(&self.0)
    }
}

impl Keys {
    pub fn new() -> Self {
        let mut random = [0; SLOT_START];
        getrandom::fill(&mut random).expect("the operating system has a source of randomness");
        let mut prefix = random.map(|byte| DIGITS[usize::from(byte % 64)]);
        prefix[0] = SLOT_MARK;
        Self { prefix, slots: AtomicU64::new(0), free: Mutex::default(), spent: Mutex::default() }
    }

    pub fn next(&self) -> Text {
        let free = self.free.lock().pop();
        free.unwrap_or_else(|| self.in_new_slot())
    }

    pub fn next_shared(&self) -> SharedSlot {
        let slot = |key: Text| SharedSlot(key.as_bytes().try_into().expect("it was made here"));
        let next = slot(self.next());
        if next.0[KEY_BYTES - 1] == DIGITS[0] {
            return next;
        }
        slot(successor(&next.last_key()).unwrap_or_else(|| self.in_new_slot()))
    }

    pub fn in_new_slot(&self) -> Text {
        let mut number = self.slots.fetch_add(1, Ordering::Relaxed);
        let mut key = [DIGITS[0]; KEY_BYTES];
        key[..SLOT_START].copy_from_slice(&self.prefix);
        for digit in key[SLOT_START..SERIAL_START].iter_mut().rev() {
            *digit = DIGITS[(number % 64) as usize];
            number /= 64;
        }
        text(&key)
    }

    /// Notes that no request with `key` can reach the server again. A slot whose record `is_small` is
    /// kept for another write. Now and then, this returns a batch of others for the server to forget.
    pub fn spend(&self, key: Text, is_small: bool) -> Option<Arc<[Text]>> {
        if is_small
            && let Some(next) = successor(&key)
            && let free = &mut *self.free.lock()
            && free.len() < MOST_FREE_SLOTS
        {
            free.push(next);
            return None;
        }
        let mut spent = self.spent.lock();
        spent.push(key);
        (spent.len() == FORGOTTEN_TOGETHER).then(|| spent.drain(..).collect())
    }
}

/// The next key in the same slot, unless that has run out of serial numbers.
fn successor(key: &str) -> Option<Text> {
    let mut key: [u8; KEY_BYTES] = key.as_bytes().try_into().ok()?;
    for digit in key[SERIAL_START..].iter_mut().rev() {
        let next = DIGITS.get(DIGITS.partition_point(|other| other <= digit));
        *digit = *next.unwrap_or(&DIGITS[0]);
        if next.is_some() {
            return Some(text(&key));
        }
    }
    None
}

fn text(key: &[u8; KEY_BYTES]) -> Text {
    std::str::from_utf8(key).expect("the digits are ASCII").into()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use tinedb_proto::wire::{slot_key_of_stem, split_shared_key, split_slot_key};

    use super::*;

    #[test]
    fn keys_ascend_and_differ_between_clients() {
        let keys = Keys::new();
        let issued: Vec<_> = (0..5000).map(|_| keys.next()).collect();
        assert!(issued.is_sorted_by(|left, right| left < right));
        assert_ne!(Keys::new().next(), issued[0]);
    }

    #[test]
    fn shared_and_single_uses_of_a_slot_have_rising_serial_numbers() {
        let (keys, mut uses) = (Keys::new(), Vec::new());
        for turn in 0..5000 {
            if turn % 100 < 70 {
                uses.push(keys.next().to_string());
                keys.spend(uses[turn].as_str().into(), true);
                continue;
            }
            let slot = keys.next_shared();
            let puts: Vec<_> = (0..SharedSlot::PUTS).map(|place| slot.key(place)).collect();
            let parts = puts.iter().map(|key| split_shared_key(key).unwrap());
            let (stems, places): (BTreeSet<_>, BTreeSet<_>) = parts.unzip();
            assert_eq!((stems.len(), places.len()), (1, SharedSlot::PUTS));
            uses.push(slot_key_of_stem(stems.first().unwrap()));
            keys.spend(slot.last_key(), true);
        }
        let parts: Vec<_> = uses.iter().map(|key| split_slot_key(key).unwrap()).collect();
        assert!(parts.is_sorted_by(|left, right| left.0 == right.0 && left.1 < right.1));
    }

    #[test]
    fn a_slot_is_used_again_with_rising_serial_numbers_until_they_run_out() {
        let keys = Keys::new();
        let issue = |_| Some(keys.next()).inspect(|key| _ = keys.spend(key.clone(), true)).unwrap();
        let issued: Vec<_> = (0..5000).map(issue).collect();
        let parts: Vec<_> = issued.iter().map(|key| split_slot_key(key).unwrap()).collect();
        assert!(parts.is_sorted_by(|left, right| left.0 == right.0 && left.1 < right.1));
        assert_eq!(successor(&format!("{}zzzz", parts[0].0)), None);
    }
}
