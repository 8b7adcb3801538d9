//! Watches and live procedures as Server-Sent Events.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use axum::http::header::CACHE_CONTROL;
use axum::http::{HeaderName, HeaderValue};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tinedb_proto::{Action, Error, ErrorCode, Reply, Result, Value, Watch, json, quote};

use super::endings::{Ending, Endings};
use super::response::{encode_body, with_body};
use super::target::for_each_parameter;
use super::{access, headers};
use crate::heap::SMALL_BYTES;
use crate::service::Service;
use crate::transport::hangup::Hangup;
use crate::transport::streams::{Beats, with_signs_of_life};

pub(super) const MEDIA_TYPE: &str = "text/event-stream";

pub(super) fn is_stream(path: &str) -> bool {
    matches!(path, "/v1/watch" | "/v1/live")
}

pub(super) async fn watch(service: Arc<Service>, request: Request) -> Result<Response> {
    let action = decode_watch(&request);
    respond(service, request, action).await
}

pub(super) async fn live(service: Arc<Service>, request: Request) -> Result<Response> {
    let action = decode_live(&service, &request);
    respond(service, request, action).await
}

fn decode_watch(request: &Request) -> Result<Action> {
    let mut watch = Watch::all();
    for_each_parameter(request.uri(), |parameter| {
        let value = Some(parameter.value.clone());
        match parameter.name.as_str() {
            "key" => watch.key = value,
            "prefix" => watch.prefix = value.filter(|it| !it.is_empty()),
            "start" => watch.start = value.filter(|it| !it.is_empty()),
            "end" => watch.end = value.filter(|it| !it.is_empty()),
            "initial" => watch.initial = parameter.flag()?,
            // An empty cursor is refused later: to start from now would skip commits in silence.
            "after" => watch.after = value,
            name => {
                return Err(Error::bad_request(format!(
                    "unknown parameter {}; a watch takes `key`, `prefix`, `start`, `end`, \
                     `initial` and `after`",
                    quote(name)
                )));
            }
        }
        Ok(())
    })?;
    // A browser that reconnects repeats its URL, so the header is the newer of the two.
    let last_id = headers::single(request.headers(), HeaderName::from_static("last-event-id"))?;
    if let Some(id) = last_id.filter(|id| !id.is_empty()) {
        watch.after = Some(String::from_utf8_lossy(id.as_bytes()).as_ref().into());
    }
    Ok(Action::Watch(Box::new(watch)))
}

fn decode_live(service: &Service, request: &Request) -> Result<Action> {
    let (mut function, mut args) = (None, Arc::default());
    for_each_parameter(request.uri(), |parameter| {
        match parameter.name.as_str() {
            "function" => function = Some(parameter.value.clone()),
            "args" if parameter.value.is_empty() => {}
            "args" => args = decode_args(service, &parameter.value)?,
            name => {
                let name = quote(name);
                return Err(Error::bad_request(format!(
                    "unknown parameter {name}; a live procedure takes `function` and `args`"
                )));
            }
        }
        Ok(())
    })?;
    let missing = || Error::bad_request("name the procedure, as in ?function=shop.seats_left");
    Ok(Action::Live { function: function.ok_or_else(missing)?, args })
}

/// Each argument is decoded as in a `call`, so the array around them does not count as a level.
fn decode_args(service: &Service, text: &str) -> Result<Arc<[Value]>> {
    if !text.trim_start().starts_with('[') {
        let text = quote(text);
        let message = format!("`args` must be a JSON array, such as [1,\"a\"], not {text}");
        return Err(Error::bad_request(message));
    }
    let args = json::decode_records(text, service.limits())
        .map_err(|error| Error::new(error.code, format!("in `args`: {}", error.message)))?;
    Ok(args.into_iter().map(|(_, arg)| arg).collect())
}

async fn respond(
    service: Arc<Service>,
    mut request: Request,
    action: Result<Action>,
) -> Result<Response> {
    let caller = access::caller(request.extensions());
    let hangup = request.extensions_mut().remove::<Hangup>().unwrap_or_default();
    let ended = Box::pin(Endings::first_of(&mut request).1);
    super::discard(request).await;
    let beats = with_signs_of_life(service.stream(action?.into(), caller)?);

    let step = |source: Option<Source>| async {
        let mut source = source?;
        let reply = source.next().await?;
        let goes_on = reply.is_ok();
        Some((encode(&source.service, reply).await, goes_on.then_some(source)))
    };
    let events = stream::unfold(Some(Source { service, beats, ended, hangup }), step);
    let chunks = events.flat_map(|parts| stream::iter(parts).map(Ok::<_, Infallible>));
    let mut response = with_body(MEDIA_TYPE, Body::from_stream(chunks));
    let headers = response.headers_mut();
    // A proxy that compresses or buffers the body would hold events back.
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache, no-store, no-transform"));
    headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
    Ok(response)
}

struct Source {
    service: Arc<Service>,
    beats: Beats,
    ended: Pin<Box<dyn Future<Output = Ending> + Send>>,
    hangup: Hangup,
}

impl Source {
    async fn next(&mut self) -> Option<Result<Reply>> {
        let revoked =
            "the token has been removed from the server's --token-file, or has other rights";
        tokio::select! {
            biased;
            ending = &mut self.ended => match ending {
                Ending::Shutdown => None,
                Ending::Revocation => Some(Err(Error::new(ErrorCode::Unauthorized, revoked))),
            },
            reply = self.beats.next() => reply,
            () = self.hangup.happened() => None,
        }
    }
}

/// One event, in one part unless its data is too large to copy.
async fn encode(service: &Service, reply: Result<Reply>) -> Vec<Bytes> {
    let head = match &reply {
        Ok(Reply::Event(event)) => match event.cursor() {
            Some(cursor) => format!("event: {}\nid: {cursor}\ndata: ", event.name()),
            None => format!("event: {}\ndata: ", event.name()),
        },
        Ok(_) => return vec![Bytes::from_static(b": alive\n\n")],
        Err(error) => {
            service.count_error(error.code);
            "event: error\ndata: ".into()
        }
    };
    let (data, ()) = encode_body(service, reply, |_| ()).await;
    if data.len() > SMALL_BYTES {
        return vec![head.into(), data, Bytes::from_static(b"\n\n")];
    }
    vec![[head.as_bytes(), &data, b"\n\n"].concat().into()]
}
