//! A transaction's keys, whichever type its store keeps values in.
//!
//! The server's store keeps [`Packed`] values, and an embedder's may keep plain ones. The rest of the
//! crate sees only packed values, so it is compiled once.

use std::any::Any;

use tinedb_packed::Packed;
use tinedb_proto::{Error, Value};
use tinedb_stm::{self as stm, Cursor, Key, Range, Result, Txn};

/// A type in which a store keeps values.
pub trait Stored: stm::Value {
    const KEEPS_DEADLINES: bool = true;

    fn from_packed(value: Packed) -> Self;
    fn into_packed(self) -> Packed;
    fn with_packed<R>(&self, read: impl FnOnce(&Packed) -> R) -> R;
    /// `entry` with a packed value, which is put in `spare` if it has to be made.
    fn lend<'a>(entry: &'a (Key, Self), spare: &'a mut Option<(Key, Packed)>) -> &'a (Key, Packed);
}

impl Stored for Packed {
    #[inline]
    fn from_packed(value: Packed) -> Self {
        value
    }

    #[inline]
    fn into_packed(self) -> Packed {
        self
    }

    #[inline]
    fn with_packed<R>(&self, read: impl FnOnce(&Packed) -> R) -> R {
        read(self)
    }

    #[inline]
    fn lend<'a>(entry: &'a (Key, Self), _: &'a mut Option<(Key, Packed)>) -> &'a (Key, Packed) {
        entry
    }
}

impl Stored for Value {
    const KEEPS_DEADLINES: bool = false;

    fn from_packed(value: Packed) -> Self {
        value.to_value()
    }

    fn into_packed(self) -> Packed {
        self.into()
    }

    fn with_packed<R>(&self, read: impl FnOnce(&Packed) -> R) -> R {
        read(&self.into())
    }

    fn lend<'a>(entry: &'a (Key, Self), spare: &'a mut Option<(Key, Packed)>) -> &'a (Key, Packed) {
        spare.insert((entry.0.clone(), (&entry.1).into()))
    }
}

/// A [`Cursor`] of the transaction that made it.
pub struct AnyCursor {
    cursor: Box<dyn Any + Send>,
    spare: Option<(Key, Packed)>,
}

fn typed<V: Stored>(cursor: &mut Box<dyn Any + Send>) -> &mut Cursor<V> {
    cursor.downcast_mut().expect("a scan goes on in the transaction that started it")
}

/// The methods of [`Txn`] and [`Cursor`] that have these names, but no key that has expired is read
/// or replaced: that interrupts the transaction.
pub trait Keys {
    fn now(&self) -> u64;
    fn get(&mut self, key: &str) -> Result<Option<Packed>>;
    /// Puts `value`, or with `None` deletes the key.
    fn write(&mut self, key: &str, value: Option<Packed>) -> Result<()>;
    fn split(&mut self, range: &Range, parts: usize) -> Result<Vec<Range>>;
    fn scan(&mut self, range: Range) -> AnyCursor;
    fn next_ref<'c>(&mut self, cursor: &'c mut AnyCursor) -> Result<Option<&'c (Key, Packed)>>;
    /// Stops before a key that has expired.
    fn peek_values(
        &mut self,
        cursor: &mut AnyCursor,
        limit: usize,
        take: &mut dyn FnMut(&Packed) -> bool,
    ) -> Result<()>;
    fn pass_peeked(&mut self, cursor: &mut AnyCursor, count: usize) -> Result<()>;
}

impl<V: Stored> Keys for Txn<V> {
    #[inline]
    fn now(&self) -> u64 {
        Txn::now(self)
    }

    #[inline]
    fn get(&mut self, key: &str) -> Result<Option<Packed>> {
        let value = Txn::get(self, key)?.map(V::into_packed);
        if let Some(deadline) = value.as_ref().and_then(Packed::deadline) {
            self.check_deadline(key.as_bytes(), deadline)?;
        }
        Ok(value)
    }

    #[inline]
    fn write(&mut self, key: &str, value: Option<Packed>) -> Result<()> {
        self.check_stored_deadline(key.as_bytes())?;
        match value {
            Some(value) if !V::KEEPS_DEADLINES && value.deadline().is_some() => {
                Err(stm::Error::abort(Error::bad_request("this store keeps no deadlines")))
            }
            Some(value) => self.put(key, V::from_packed(value)),
            None => self.delete(key),
        }
    }

    fn split(&mut self, range: &Range, parts: usize) -> Result<Vec<Range>> {
        Txn::split(self, range, parts)
    }

    fn scan(&mut self, range: Range) -> AnyCursor {
        AnyCursor { cursor: Box::new(Txn::scan(self, range)), spare: None }
    }

    #[inline]
    fn next_ref<'c>(&mut self, cursor: &'c mut AnyCursor) -> Result<Option<&'c (Key, Packed)>> {
        let Some(entry) = typed::<V>(&mut cursor.cursor).next_ref(self)? else { return Ok(None) };
        let entry = V::lend(entry, &mut cursor.spare);
        if let Some(deadline) = entry.1.deadline() {
            self.check_deadline(&entry.0, deadline)?;
        }
        Ok(Some(entry))
    }

    fn peek_values(
        &mut self,
        cursor: &mut AnyCursor,
        limit: usize,
        take: &mut dyn FnMut(&Packed) -> bool,
    ) -> Result<()> {
        let (now, mut earliest) = (Txn::now(self), u64::MAX);
        typed::<V>(&mut cursor.cursor).peek_values(self, limit, |value| {
            value.with_packed(|value| {
                let deadline = value.deadline().unwrap_or(u64::MAX);
                let is_taken = deadline > now && take(value);
                earliest = if is_taken { earliest.min(deadline) } else { earliest };
                is_taken
            })
        })?;
        // It has not passed, so no key needs to be named.
        self.check_deadline(&[], earliest)
    }

    fn pass_peeked(&mut self, cursor: &mut AnyCursor, count: usize) -> Result<()> {
        typed::<V>(&mut cursor.cursor).pass_peeked(self, count)
    }
}
