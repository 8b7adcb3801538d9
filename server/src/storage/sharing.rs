//! Makes large recovered values share their parts again, so that what fitted before a restart fits after.
//!
//! In memory, an idempotency record shares its results with the keys that were read, a detached
//! future shares its module's source, and a table that a procedure put into a value twice is there
//! once. On disk each is written out in full.

use foldhash::HashSet;
use tinedb_packed::{Packed, View};
use tinedb_proto::Value;
use tinedb_stm::{Options, Range, Store};

/// No UTF-8 text holds this byte, so the keys from here on are the server's own.
const FIRST_SYSTEM_KEY: [u8; 1] = [0xFE];
/// A text of up to this size has no allocation to share.
const INLINE_BYTES: usize = 23;

/// One copy of each part of the server's own records.
#[derive(Default)]
pub(super) struct Sharing(Parts);

impl Sharing {
    /// The form in which to store a recovered value.
    pub(super) fn adopt(&mut self, key: &[u8], packed: Packed) -> Packed {
        let shared = match packed.view() {
            View::Large(value) if key >= &FIRST_SYSTEM_KEY[..] => self.0.share_members(value),
            View::Large(value) if value.as_str().is_none() => Parts::default().share_members(value),
            _ => return packed,
        };
        packed.relocated(|_| shared)
    }

    /// Replaces the users' values of which a record holds a copy, `batch_keys` at a time.
    pub(super) fn finish(self, store: &Store<Packed>, batch_keys: usize) {
        const UNINTERRUPTED: &str = "nothing interrupts this transaction";
        let mut rest = (!self.0.0.is_empty()).then(|| Range::all().end(FIRST_SYSTEM_KEY));
        while let Some(range) = rest.take() {
            let mut snapshot = store.begin(&Options::new().read_only(true));
            let (mut cursor, mut batch) = (snapshot.scan(range.clone()), Vec::new());
            while let Some((key, value)) = cursor.next_ref(&mut snapshot).expect(UNINTERRUPTED) {
                if batch.len() == batch_keys {
                    rest = Some(range.start(key));
                    break;
                }
                if let View::Large(large) = value.view()
                    && let Some(shared) = self.0.find(large)
                {
                    batch.push((key.to_vec(), Some(value.relocated(|_| shared))));
                }
            }
            drop(snapshot);
            if !batch.is_empty() {
                store.restore(batch);
            }
        }
    }
}

#[derive(Default)]
struct Parts(HashSet<Value>);

impl Parts {
    fn find(&self, value: &Value) -> Option<Value> {
        has_allocation(value).then(|| self.0.get(value).cloned()).flatten()
    }

    fn share(&mut self, value: &Value) -> Value {
        self.find(value).unwrap_or_else(|| {
            let shared = self.share_members(value);
            if has_allocation(&shared) {
                self.0.insert(shared.clone());
            }
            shared
        })
    }

    fn share_members(&mut self, value: &Value) -> Value {
        match value {
            Value::Array(elements) => elements.iter().map(|it| self.share(it)).collect(),
            Value::Object(object) => {
                Value::object(object.iter().map(|(name, member)| (name, self.share(member))))
            }
            _ => value.clone(),
        }
    }
}

fn has_allocation(value: &Value) -> bool {
    match value {
        Value::String(text) => text.len() > INLINE_BYTES,
        Value::Array(_) | Value::Object(_) => true,
        _ => false,
    }
}
