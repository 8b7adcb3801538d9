//! A future's code, and how a replay recognises it.

use std::any::Any;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use crate::error::Result;
use crate::memory::Value;
use crate::txn::Txn;

pub(crate) trait Body<V: Value>: Any + Send + Sync {
    fn run(&self, txn: &mut Txn<V>) -> Result<Arc<dyn Any + Send + Sync>>;

    /// The hash of the key, if the future has one.
    fn key_hash(&self) -> Option<u64>;

    /// Whether `other` comes from the same closure in the source, with an equal key.
    fn matches(&self, other: &dyn Body<V>) -> bool;
}

pub(crate) struct Closure<K, F> {
    pub key: Option<K>,
    pub function: F,
}

impl<V, K, F, T> Body<V> for Closure<K, F>
where
    V: Value,
    K: Hash + Eq + Send + Sync + 'static,
    F: Fn(&mut Txn<V>) -> Result<T> + Send + Sync + 'static,
    T: Send + Sync + 'static,
{
    fn run(&self, txn: &mut Txn<V>) -> Result<Arc<dyn Any + Send + Sync>> {
        Ok(Arc::new((self.function)(txn)?))
    }

    fn key_hash(&self) -> Option<u64> {
        self.key.as_ref().map(|key| foldhash::fast::FixedState::default().hash_one(key))
    }

    fn matches(&self, other: &dyn Body<V>) -> bool {
        (other as &dyn Any).downcast_ref::<Self>().is_some_and(|other| other.key == self.key)
    }
}
