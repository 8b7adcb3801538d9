//! The pipelined binary protocol of the Rust client.
//!
//! A client sends `GET /v1/wire` with `Connection: upgrade` and `Upgrade: tinedb-wire/1`. After the
//! `101`, each side sends frames:
//!
//! ```text
//! body length: u32 LE | request id: u64 LE | body
//! ```
//!
//! The client chooses the ids, and a reply carries that of its request, so replies may come in any
//! order. A body is a [`Request`] or a `Result<Reply, Error>` in bincode's standard format. Since
//! the header stands alone, a server can refuse a frame by its id, skip it and go on.
//!
//! A watch or a live procedure has many replies with its id. `Done` says that the stream has begun,
//! and later that it is still there. Each `Event` is the next of the stream, and an error is its end.
//! A client ends its streams by closing the connection.
//!
//! A client that also sends the header `Tinedb-Notes: 1` may get [`Notes`] at the end of a reply's
//! body. Any other gets the same body without them.

mod codec;
mod messages;
mod options;
mod value;

use crate::{Error, Event, Limit, Limits, Notes, Reply, Request, Result};
use codec::{Reader, Wire, Writer};

/// The route that upgrades to this protocol.
pub const PATH: &str = "/v1/wire";

/// The value of the `Upgrade` header. Its number changes with any change of the format.
pub const PROTOCOL: &str = "tinedb-wire/1";

/// The name and the value of the header by which a client asks for [`Notes`].
pub const NOTES_HEADER: (&str, &str) = ("tinedb-notes", "1");

/// The size of a frame's header.
pub const HEADER_BYTES: usize = 12;

/// The largest body that a header can announce.
pub const MAX_BODY_BYTES: usize = u32::MAX as usize;

/// The most keys in one [`Action::Forget`](crate::Action::Forget), so that it is always quick.
pub const MAX_FORGOTTEN_KEYS: usize = 256;

/// Begins an idempotency key that names a *slot*, which no HTTP header can. The key's last four
/// bytes are its serial number in that slot. The slot has one record, and a request with a higher
/// serial number replaces it, so a client that reuses its slots has nothing to forget.
pub const SLOT_MARK: u8 = 1;

/// The slot that `idempotency_key` names, if any, and its serial number there.
#[inline]
pub fn split_slot_key(idempotency_key: &str) -> Option<(&str, u32)> {
    let ([SLOT_MARK, slot @ ..], serial) = idempotency_key.as_bytes().split_last_chunk()? else {
        return None;
    };
    Some((idempotency_key.get(..=slot.len())?, u32::from_be_bytes(*serial)))
}

/// Takes the place of [`SLOT_MARK`] in the keys of puts that share a slot's record. Such keys differ
/// only in their last byte, whose low six bits are the put's *place* in the record.
pub const SHARED_SLOT_MARK: u8 = 2;

/// For a key that begins with [`SHARED_SLOT_MARK`]: the *stem* between that and the last byte, and
/// the place.
#[inline]
pub fn split_shared_key(idempotency_key: &str) -> Option<(&str, u8)> {
    let [SHARED_SLOT_MARK, _, _, _, .., last] = idempotency_key.as_bytes() else { return None };
    Some((idempotency_key.get(1..idempotency_key.len() - 1)?, last % 64))
}

/// The key in a slot whose record the puts with this stem share.
pub fn slot_key_of_stem(stem: &str) -> String {
    let mut key = String::with_capacity(stem.len() + 2);
    key.push(SLOT_MARK.into());
    key.push_str(stem);
    key.push('\0');
    key
}

/// The start of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// Which request this is, or answers.
    pub id: u64,
    /// How many bytes follow. The peer chose it: compare it with a limit before allocating.
    pub body_bytes: usize,
}

impl Header {
    /// The header at the start of `bytes`, once all of it has arrived.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (length, rest) = bytes.split_first_chunk()?;
        let id = u64::from_le_bytes(*rest.first_chunk()?);
        Some(Self { id, body_bytes: u32::from_le_bytes(*length) as usize })
    }
}

/// Appends a request's frame to `out`, or fails and leaves `out` as it was.
pub fn encode_request(out: &mut Vec<u8>, id: u64, request: &Request) -> Result<()> {
    let too_large = || Limits::widest().exceeded(Limit::RequestBytes);
    frame(out, id, |writer| request.write(writer), MAX_BODY_BYTES, &too_large)
}

/// Decodes the body of a request's frame. It has yet to pass [`Limits::check_request`].
pub fn decode_request(body: &[u8], limits: &Limits) -> Result<Request> {
    if body.len() > limits.request_bytes {
        return Err(limits.exceeded(Limit::RequestBytes));
    }
    Reader::whole(body, limits, limits.safe_value_depth(), Wire::read).map_err(|error| *error)
}

/// Appends a reply's frame to `out`, without its notes. A reply beyond the limits becomes the error
/// that says so.
pub fn encode_reply(out: &mut Vec<u8>, id: u64, reply: &Result<Reply>, limits: &Limits) {
    reply_frame(out, id, reply, None, limits);
}

/// As [`encode_reply`], for a client that has sent the [`NOTES_HEADER`].
pub fn encode_noted_reply(out: &mut Vec<u8>, id: u64, reply: &Result<Reply>, limits: &Limits) {
    let notes = match reply {
        Ok(Reply::Noted(noted)) => Some(&noted.notes),
        Ok(Reply::Event(event)) if let Event::Failure(error) = &**event => error.notes.0.as_deref(),
        Ok(_) => None,
        Err(error) => error.notes.0.as_deref(),
    };
    reply_frame(out, id, reply, notes, limits);
}

fn reply_frame(
    out: &mut Vec<u8>,
    id: u64,
    reply: &Result<Reply>,
    notes: Option<&Notes>,
    limits: &Limits,
) {
    let body = |writer: &mut Writer| {
        reply.write(writer)?;
        notes.map_or(Ok(()), |notes| notes.write(writer))
    };
    let too_large = || limits.exceeded(Limit::ReplyBytes);
    if let Err(error) = frame(out, id, body, limits.reply_bytes, &too_large) {
        frame(out, id, |writer| Err::<Reply, _>(error).write(writer), MAX_BODY_BYTES, &too_large)
            .expect("an error without a value is neither large nor deep");
    }
}

/// Decodes the body of a reply's frame. The outer error means that the frame is malformed; the
/// inner one is the server's answer.
pub fn decode_reply(body: &[u8]) -> Result<Result<Reply>> {
    let read = |reader: &mut Reader| {
        let reply = Result::<Reply>::read(reader)?;
        if reader.is_at_end() {
            return Ok(reply);
        }
        let notes = Notes::read(reader)?;
        let noted = |error: Error, notes: Notes| {
            error.with_traceback(notes.traceback).with_output(notes.output)
        };
        Ok(match reply {
            Ok(Reply::Event(event)) => Ok(Reply::Event(Box::new(match *event {
                Event::Failure(error) => Event::Failure(noted(error, notes)),
                event => event,
            }))),
            Ok(reply) => Ok(reply.with_notes(notes)),
            Err(error) => Err(noted(error, notes)),
        })
    };
    Reader::whole(body, &Limits::widest(), Limits::MAX_RESULT_DEPTH, read).map_err(|error| *error)
}

fn frame(
    out: &mut Vec<u8>,
    id: u64,
    body: impl FnOnce(&mut Writer) -> codec::Result<()>,
    max_bytes: usize,
    too_large: &dyn Fn() -> Error,
) -> Result<()> {
    let start = out.len();
    out.extend_from_slice(&[0; 4]);
    out.extend_from_slice(&id.to_le_bytes());
    let written = body(&mut Writer::new(out, max_bytes.min(MAX_BODY_BYTES), too_large));
    match written {
        Ok(()) => {
            let length = (out.len() - start - HEADER_BYTES) as u32;
            out[start..start + 4].copy_from_slice(&length.to_le_bytes());
        }
        Err(_) => out.truncate(start),
    }
    written.map_err(|error| *error)
}
