//! Which requests and replies are small: those need no budget, and no change of thread.

use std::hash::{Hash, Hasher};

use tinedb_proto::{Event, Reply, Request, Result, Value};

/// The most that an I/O thread decodes or encodes at once: a fraction of a millisecond's work.
pub(crate) const SMALL_BYTES: usize = 64 << 10;

/// Whether `reply` is quick enough to encode on an I/O thread. Finding out is quick too.
pub(crate) fn is_small(reply: &Result<Reply>) -> bool {
    fn fit<'v>(mut values: impl Iterator<Item = (usize, &'v Value)>) -> bool {
        let room = values.try_fold(SMALL_BYTES, |room, (extra_bytes, value)| {
            room.checked_sub(extra_bytes + value.json_bytes(room)?)
        });
        room.is_some()
    }
    match reply.as_ref().map(Reply::plain) {
        Ok(Reply::Value(value)) => fit(value.iter().map(|value| (0, value))),
        Ok(Reply::ValueWithETag(found)) => fit(found.iter().map(|(value, _)| (0, value))),
        Ok(Reply::Page(page)) => fit(page.items.iter().map(|item| (item.key.len(), &item.value))),
        Ok(Reply::Listing(page)) => fit(page.items.iter().map(|it| (it.key.len(), &it.value))),
        Ok(Reply::Txn(txn)) => fit(txn.results.iter().map(|result| (1, result))),
        Ok(Reply::DryRun { reply, writes }) => {
            let writes = writes.iter().map(|write| (write.key.len(), &write.value));
            fit(reply.results.iter().map(|result| (1, result)).chain(writes))
        }
        Ok(Reply::Results(results)) => fit(results.iter().map(|result| (1, result))),
        Ok(Reply::Event(event)) => match &**event {
            Event::Items(items) => fit(items.iter().map(|item| (item.key.len(), &item.value))),
            Event::Commit(commit) => fit((commit.changes.iter())
                .map(|it| (it.key.len(), it.value.as_ref().unwrap_or(&Value::Null)))),
            Event::Result(live) => fit([(0, &live.result)].into_iter()),
            Event::Failure(error) => fit(error.value.iter().map(|value| (0, value))),
            _ => true,
        },
        Ok(_) => true,
        Err(error) => fit(error.value.iter().map(|value| (0, value))),
    }
}

/// Whether `request` is quick enough to check or to encode on an I/O thread. Finding out only walks it.
pub(crate) fn is_small_request(request: &Request) -> bool {
    struct Measure(u64);

    impl Hasher for Measure {
        fn write(&mut self, bytes: &[u8]) {
            self.0 += bytes.len() as u64;
        }

        fn finish(&self) -> u64 {
            self.0
        }
    }

    let mut measure = Measure(0);
    request.action.hash(&mut measure);
    measure.finish() <= SMALL_BYTES as u64
}
