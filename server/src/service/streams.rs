//! The requests that are answered with a stream of events: watches and live procedures.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use tinedb_proto::{Action, Error, Event, Request, Result};

use super::Service;
use crate::config::access::Caller;

/// A transport polls it only when the client has room for an event, and drops it when the client
/// has gone, its token is revoked or the server stops. An error is its last item.
pub(crate) type Events = BoxStream<'static, Result<Event>>;

impl Service {
    /// Starts the stream that `request` asks for, or refuses it.
    pub(crate) fn stream(self: &Arc<Self>, mut request: Request, caller: Caller) -> Result<Events> {
        caller.confine(&mut request)?;
        self.limits.check_request(&request)?;
        self.stream_on_node(|| match request.action {
            Action::Watch(watch) => self.watch(&watch),

            Action::Live { function, args } => self.live(function, args, caller),

            _ => Err(Error::bad_request("this request is not answered with a stream")),
        })
    }
}
