//! The watches and live procedures of one connection.
//!
//! A task takes a stream's next frames and ends. The next task starts only when those frames have
//! found room, which is how a client that does not read holds its streams back.

use std::pin::Pin;
use std::sync::Arc;

use futures_util::stream::Peekable;
use futures_util::{FutureExt, StreamExt};
use tokio::task::{JoinError, JoinSet};

use super::replies::encode;
use crate::heap::{Outbound, SMALL_BYTES, is_small};
use crate::service::{Events, Service};
use crate::transport::streams::{Beats, with_signs_of_life};

#[derive(Default)]
pub(super) struct Streams(JoinSet<Option<(Outbound, Stream)>>);

struct Stream {
    service: Arc<Service>,
    id: u64,
    wants_notes: bool,
    beats: Peekable<Beats>,
}

impl Streams {
    pub(super) fn add(
        &mut self,
        service: &Arc<Service>,
        id: u64,
        wants_notes: bool,
        events: Events,
    ) {
        let beats = with_signs_of_life(events).peekable();
        self.0.spawn(Stream { service: Arc::clone(service), id, wants_notes, beats }.next());
    }

    /// Some frames of one stream, which the caller must send before any later ones. It is safe to
    /// cancel, and never ends while there is no stream.
    pub(super) async fn next(&mut self) -> Result<Outbound, JoinError> {
        while let Some(ended) = self.0.join_next().await {
            if let Some((frames, stream)) = ended? {
                self.0.spawn(stream.next());
                return Ok(frames);
            }
        }
        std::future::pending().await
    }

    /// Gives whether there were any.
    pub(super) fn end_all(&mut self) -> bool {
        !std::mem::take(self).0.is_empty()
    }
}

impl Stream {
    async fn next(mut self) -> Option<(Outbound, Self)> {
        let (id, wants_notes, first) = (self.id, self.wants_notes, self.beats.next().await?);
        let mut frames = Vec::new();
        if !is_small(&first) {
            let service = Arc::clone(&self.service);
            let encoding = self.service.run_codec(move || {
                encode(&service, &mut frames, id, &first, wants_notes);
                frames
            });
            let frame = Box::pin(Outbound::large(self.service.memory(), encoding)).await;
            return Some((frame, self));
        }
        encode(&self.service, &mut frames, id, &first, wants_notes);
        while frames.len() < SMALL_BYTES
            && let Some(Some(reply)) = Pin::new(&mut self.beats).next_if(is_small).now_or_never()
        {
            encode(&self.service, &mut frames, id, &reply, wants_notes);
        }
        Some((Outbound::small(frames), self))
    }
}
