//! A released client still works: its recorded frames get the replies that the released server gave.
//!
//! `wire-1.frames` is the `conversation` as commit 165251c encoded and answered it. Neither file is
//! ever changed. `record` made the frames, and shows how to record those of a later release.

mod conversation;

use std::collections::BTreeSet;
use std::io::Read;

use tinedb_proto::wire::{self, HEADER_BYTES, Header};
use tinedb_proto::{Action, Limits, Op, Reply, Request, Result, Text};

use crate::fixture::Db;
use crate::http::Connection;

const RECORDING: &str = include_str!("wire-1.frames");

/// A server, and a connection to it that is upgraded as the released client does it.
struct Link {
    connection: Connection,
    _db: Db,
}

impl Link {
    fn open() -> Self {
        let db = Db::with(|config| config.limits.value_bytes = conversation::MAX_VALUE_BYTES);
        let mut connection = db.connect();
        let headers = ["Connection: upgrade", "Upgrade: tinedb-wire/1"];
        assert_eq!(connection.send("GET /v1/wire", &headers, "").receive().status, 101);
        Self { connection, _db: db }
    }

    fn exchange(&mut self, request: &[u8]) -> Vec<u8> {
        self.connection.write(request);
        let mut frame = vec![0; HEADER_BYTES];
        self.connection.0.read_exact(&mut frame).unwrap();
        frame.resize(HEADER_BYTES + Header::parse(&frame).unwrap().body_bytes, 0);
        self.connection.0.read_exact(&mut frame[HEADER_BYTES..]).unwrap();
        frame
    }
}

fn encode_request(id: u64, request: &Request) -> Vec<u8> {
    let mut frame = Vec::new();
    wire::encode_request(&mut frame, id, request).unwrap();
    frame
}

fn encode_reply(id: u64, reply: &Result<Reply>) -> Vec<u8> {
    let mut frame = Vec::new();
    wire::encode_reply(&mut frame, id, reply, &Limits::default());
    frame
}

fn decode_reply(frame: &[u8]) -> Result<Reply> {
    wire::decode_reply(&frame[HEADER_BYTES..]).unwrap()
}

/// The frames on the lines that begin with `direction`.
fn recorded(direction: &str) -> impl Iterator<Item = Vec<u8>> {
    RECORDING.lines().filter_map(move |line| line.strip_prefix(direction)).map(|hex| {
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (0..hex.len()).step_by(2).map(byte).collect()
    })
}

/// The random name in a reply: an open transaction's id, or a detached future's handle.
fn name_in(request: &Request, reply: &Result<Reply>) -> Option<Text> {
    match (&request.action, reply.as_ref().ok()?) {
        (_, Reply::Begun(id)) => Some(id.clone()),
        (Action::Txn { ops, .. }, Reply::Txn(txn)) if matches!(**ops, [Op::Detach { .. }]) => {
            txn.results[0].as_str().map(Text::from)
        }
        _ => None,
    }
}

/// Replaces a string of under 251 bytes, which has one byte of length before it.
fn rename(frame: &mut Vec<u8>, (old, new): &(Text, Text)) {
    let [old, new] = [old, new].map(|name| [&[name.len() as u8], name.as_bytes()].concat());
    if let Some(at) = frame.windows(old.len()).position(|window| window == old) {
        frame.splice(at..at + old.len(), new);
        let body_bytes = (frame.len() - HEADER_BYTES) as u32;
        frame[..4].copy_from_slice(&body_bytes.to_le_bytes());
    }
}

/// Copies from `live` what no client can rely on: wording, and numbers that depend on timing.
fn adopt_unpromised(recorded: &mut Result<Reply>, live: Result<Reply>) {
    match (recorded, live) {
        (Err(recorded), Err(live)) => recorded.message = live.message,
        (Ok(Reply::Txn(recorded)), Ok(Reply::Txn(live))) => {
            (recorded.version, recorded.stats.reruns) = (live.version, live.stats.reruns);
        }
        (Ok(Reply::Committed(recorded)), Ok(Reply::Committed(live))) => {
            (recorded.version, recorded.stats.reruns) = (live.version, live.stats.reruns);
        }
        (Ok(Reply::Tuning(recorded)), Ok(Reply::Tuning(live))) => {
            (recorded.phase, recorded.samples) = (live.phase, live.samples);
            if recorded.mode == tinedb_proto::TuningMode::Auto {
                recorded.top_level = live.top_level;
                recorded.futures_per_txn = live.futures_per_txn;
            }
        }
        _ => {}
    }
}

#[test]
fn released_frames_get_the_released_replies() {
    let (mut link, mut names) = (Link::open(), Vec::new());
    let mut frames = (1..).zip(recorded("> ").zip(recorded("< ")));
    conversation::hold(&mut |request| {
        let (id, (mut request_frame, reply_frame)) = frames.next().unwrap();
        let reply = decode_reply(&reply_frame);
        assert_eq!(encode_request(id, &request), request_frame, "the encoding of {request:?}");
        assert_eq!(encode_reply(id, &reply), reply_frame, "the encoding of {reply:?}");

        names.iter().for_each(|names| rename(&mut request_frame, names));
        let live_frame = link.exchange(&request_frame);
        let live = decode_reply(&live_frame);
        names.extend(name_in(&request, &reply).zip(name_in(&request, &live)));

        // Bytes are compared, since today's decoder also reads tags that a released one cannot.
        let mut expected = reply.clone();
        adopt_unpromised(&mut expected, live.clone());
        let mut expected_frame = encode_reply(id, &expected);
        names.iter().for_each(|names| rename(&mut expected_frame, names));
        assert_eq!(live_frame, expected_frame, "{request:?}\ngot {live:?}\nnot {expected:?}");
        reply
    });
    assert!(frames.next().is_none(), "the conversation ended before the recording");
}

#[test]
fn the_recording_has_every_released_kind_of_request_and_reply() {
    let actions: BTreeSet<_> = recorded("> ").map(|frame| frame[HEADER_BYTES]).collect();
    assert_eq!(actions, (0..=19).collect());
    let (successes, errors): (Vec<_>, Vec<_>) =
        recorded("< ").partition(|frame| frame[HEADER_BYTES] == 0);
    let replies: BTreeSet<_> = successes.iter().map(|frame| frame[HEADER_BYTES + 1]).collect();
    assert_eq!(replies, (0..=10).collect());
    assert!(!errors.is_empty());
}

#[test]
#[ignore = "prints a recording; run it with --nocapture on the commit of a release"]
fn record() {
    let (mut link, mut id) = (Link::open(), 0);
    let hex = |frame: &[u8]| frame.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    conversation::hold(&mut |request| {
        id += 1;
        let request_frame = encode_request(id, &request);
        let reply_frame = link.exchange(&request_frame);
        let reply = decode_reply(&reply_frame);
        println!("# {:.160}\n> {}", format!("{:?}", request.action), hex(&request_frame));
        println!("# {:.160}\n< {}\n", format!("{reply:?}"), hex(&reply_frame));
        reply
    });
}
