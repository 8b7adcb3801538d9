//! Walks a range page by page.

use std::marker::PhantomData;

use serde::de::DeserializeOwned;
use tinedb_proto::{Action, Listing, Reply, from_value, quote};

use crate::{Client, Entry, Error, Item, Result, Scan, Transaction};

const PAGE_ITEMS: u64 = 1000;

/// The keys of a range with their values, fetched a page at a time as they are asked for.
#[must_use = "a scanner reads nothing until it is asked to"]
pub struct Scanner<T> {
    source: Source,
    /// What has not been fetched yet; `None` at the end.
    rest: Option<Scan>,
    fetched: std::vec::IntoIter<Entry>,
    value: PhantomData<fn() -> T>,
}

pub(crate) enum Source {
    Store(Client),
    Transaction(Transaction),
}

impl<T: DeserializeOwned> Scanner<T> {
    pub(crate) fn new(source: Source, scan: Scan) -> Self {
        Self { source, rest: Some(scan), fetched: Vec::new().into_iter(), value: PhantomData }
    }

    /// The next key with its value, or `None` at the end of the range. With
    /// [`Scan::keys_only`] the value is null, which `()` takes.
    pub async fn next(&mut self) -> Result<Option<Item<T>>> {
        Ok(self.next_entry().await?.map(Item::from))
    }

    /// As [`next`](Self::next), and with [`Scan::with_expiry`] also the key's deadline.
    pub async fn next_entry(&mut self) -> Result<Option<Entry<T>>> {
        loop {
            if let Some(Entry { key, value, expires_at_ms, .. }) = self.fetched.next() {
                let value = from_value(&value).map_err(|error| {
                    Error::Decode(format!("the value of {}: {}", quote(&key), error.message))
                })?;
                return Ok(Some(Entry::new(key, value, expires_at_ms)));
            }
            let Some(rest) = self.rest.clone().filter(|rest| rest.limit != Some(0)) else {
                return Ok(None);
            };
            let page_items = rest.limit.unwrap_or(PAGE_ITEMS).min(PAGE_ITEMS);
            let page = self.source.page(rest.clone().limit(page_items)).await?;
            self.rest = after(rest, &page);
            self.fetched = page.items.into_iter();
        }
    }

    /// All that is left of the range.
    pub async fn collect(mut self) -> Result<Vec<Item<T>>> {
        let mut items = Vec::new();
        while let Some(item) = self.next().await? {
            items.push(item);
        }
        Ok(items)
    }
}

impl Source {
    async fn page(&self, scan: Scan) -> Result<Listing> {
        let scan = Box::new(scan);
        let reply = match self {
            Self::Store(client) => client.send(Action::Scan(scan)).await?,
            Self::Transaction(txn) => txn.send(|id| Action::ScanOpen { id, scan }).await?,
        };
        match reply {
            Reply::Page(page) => Ok(page.into()),
            Reply::Listing(listing) => Ok(listing),
            _ => Err(Error::wrong_reply()),
        }
    }
}

/// What is left of `scan` after its first `page`.
fn after(mut scan: Scan, page: &Listing) -> Option<Scan> {
    let next = page.next.clone()?;
    scan.limit = scan.limit.map(|limit| limit.saturating_sub(page.items.len() as u64));
    Some(if scan.reverse { scan.end(page.items.last()?.key.clone()) } else { scan.start(next) })
}
