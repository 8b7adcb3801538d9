use proptest::collection::vec;
use proptest::prelude::*;
use tinedb_proto::wire::{self, HEADER_BYTES, Header};
use tinedb_proto::{
    Action, Error, ErrorCode, Limit, Limits, Notes, Reply, Request, Result, Value, json,
};

use crate::{nested_arrays, nested_ops, strategies, value};

/// The start of a `Put` of the key "k", and of a `Txn`.
const PUT: &[u8] = &[1, 1, b'k'];
const TXN: &[u8] = &[4];

fn request_body(request: &Request) -> Vec<u8> {
    let mut frame = Vec::new();
    wire::encode_request(&mut frame, 1, request).unwrap();
    frame.split_off(HEADER_BYTES)
}

fn reply_body(reply: &Result<Reply>, limits: &Limits) -> Vec<u8> {
    let mut frame = Vec::new();
    wire::encode_reply(&mut frame, 1, reply, limits);
    frame.split_off(HEADER_BYTES)
}

fn refusal(parts: &[&[u8]]) -> ErrorCode {
    wire::decode_request(&parts.concat(), &Limits::default()).unwrap_err().code
}

#[test]
fn the_format_is_what_this_version_promises() {
    let put = Action::Put { key: "k".into(), value: value(r#"{"a":[-1,300]}"#) };
    let mut frame = Vec::new();
    wire::encode_request(&mut frame, 258, &Request::new(put, Some("i".into()))).unwrap();
    let header = [18, 0, 0, 0, 2, 1, 0, 0, 0, 0, 0, 0];
    let body = [1, 1, b'k', 7, 1, 1, b'a', 6, 2, 2, 1, 2, 251, 88, 2, 1, 1, b'i'];
    assert_eq!((wire::PROTOCOL, frame), ("tinedb-wire/1", [&header[..], &body].concat()));
}

#[test]
fn notes_follow_a_reply_only_for_a_client_that_asked() {
    let limits = Limits::default();
    let mut notes = Notes::default();
    (notes.warnings, notes.output) = (vec!["w".into()], vec!["o".into()]);
    let (reply, error) = (Reply::Results(vec![]), Error::bad_request("no"));
    let traced = error.clone().with_traceback(vec!["t".into()]).with_output(vec!["o".into()]);
    for (plain, noted, trailer) in [
        (Ok(reply.clone()), Ok(reply.with_notes(notes)), [1, 1, b'w', 1, 1, b'o', 0]),
        (Err(error), Err(traced), [0, 1, 1, b'o', 1, 1, b't']),
    ] {
        let released = reply_body(&plain, &limits);
        assert_eq!(reply_body(&noted, &limits), released);
        let mut frame = Vec::new();
        wire::encode_noted_reply(&mut frame, 1, &noted, &limits);
        assert_eq!(frame[HEADER_BYTES..], [&released[..], &trailer].concat());
        let decoded = wire::decode_reply(&frame[HEADER_BYTES..]).unwrap();
        assert_eq!(format!("{decoded:?}"), format!("{noted:?}"));
    }
}

#[test]
fn a_length_is_not_believed() {
    for claim in [&[252, 255, 255, 255, 127][..], &[253, 255, 255, 255, 255, 255, 255, 255, 255]] {
        for value_tag in [5, 6, 7] {
            assert_eq!(refusal(&[PUT, &[value_tag], claim]), ErrorCode::BadRequest);
        }
        assert_eq!(refusal(&[TXN, claim]), ErrorCode::BadRequest);
    }
}

#[test]
fn only_so_many_keys_are_forgotten_at_once() {
    for (count, fits) in [(wire::MAX_FORGOTTEN_KEYS, true), (wire::MAX_FORGOTTEN_KEYS + 1, false)] {
        let forget = Action::Forget { idempotency_keys: vec!["i".into(); count].into() };
        let body = request_body(&forget.into());
        assert_eq!(wire::decode_request(&body, &Limits::default()).is_ok(), fits);
    }
}

#[test]
fn recursion_is_bounded() {
    assert_eq!(refusal(&[PUT, &[6, 1].repeat(1_000_000)]), ErrorCode::LimitExceeded);
    assert_eq!(refusal(&[TXN, &[1, 11].repeat(1_000_000)]), ErrorCode::LimitExceeded);
    assert!(wire::decode_reply(&[&[0, 1, 1], &[6, 1].repeat(1_000_000)[..]].concat()).is_err());
}

#[test]
fn what_json_cannot_hold_is_refused() {
    assert_eq!(refusal(&[PUT, &[4], &f64::NAN.to_le_bytes(), &[0]]), ErrorCode::BadRequest);
    assert_eq!(refusal(&[PUT, &[5, 1, 0xFE, 0]]), ErrorCode::BadRequest);
}

#[test]
fn nesting_has_the_same_limits_as_in_json() {
    for (op_levels, value_levels, fits) in [(24, 64, true), (25, 1, false), (1, 65, false)] {
        let put = format!(r#"{{"op":"put","key":"a","value":{}}}"#, nested_arrays(value_levels));
        let body = nested_ops(op_levels, &put);
        let (ops, options) = json::decode_txn(body.as_bytes(), &Limits::widest()).unwrap();
        let body = request_body(&Action::Txn { ops, options }.into());
        assert_eq!(wire::decode_request(&body, &Limits::default()).is_ok(), fits);
    }
}

#[test]
fn a_reply_beyond_the_limits_becomes_an_error() {
    let mut limits = Limits::default();
    limits.reply_bytes = 1000;
    let sent = |value| wire::decode_reply(&reply_body(&Ok(Reply::Value(Some(value))), &limits));
    assert_eq!(sent("a".repeat(1000).into()), Ok(Err(limits.exceeded(Limit::ReplyBytes))));

    let nested = |levels| (0..levels).fold(Value::Null, |inner, _| vec![inner].into());
    assert!(sent(nested(Limits::MAX_RESULT_DEPTH)).unwrap().is_ok());
    let error = sent(nested(Limits::MAX_RESULT_DEPTH + 1)).unwrap().unwrap_err();
    assert_eq!(error.code, ErrorCode::LimitExceeded);
}

proptest! {
    #[test]
    fn a_request_comes_back_the_same(request in strategies::request(), id: u64) {
        let mut frames = vec![9, 9];
        wire::encode_request(&mut frames, id, &request).unwrap();
        let (header, body) = frames[2..].split_at(HEADER_BYTES);
        prop_assert_eq!(Header::parse(header), Some(Header { id, body_bytes: body.len() }));
        prop_assert_eq!(Header::parse(&header[1..]), None);
        prop_assert_eq!(wire::decode_request(body, &Limits::default()), Ok(request));

        for wrong in [&body[..body.len() - 1], &[body, &[0]].concat()] {
            prop_assert_eq!(refusal(&[wrong]), ErrorCode::BadRequest);
        }
    }

    #[test]
    fn a_reply_comes_back_the_same(reply in strategies::reply()) {
        prop_assert_eq!(wire::decode_reply(&reply_body(&reply, &Limits::default())), Ok(reply));
    }

    #[test]
    fn any_bytes_are_refused_or_mean_one_request(
        noise in vec(prop_oneof![any::<u8>(), 0..8_u8], 0..64),
        request in strategies::request(),
        reply in strategies::reply(),
        damage in strategies::damage(),
    ) {
        let limits = Limits::default();
        let damaged = [request_body(&request), reply_body(&reply, &limits)].map(|it| damage.apply(&it));
        for body in damaged.iter().chain([&noise]) {
            if let Ok(request) = wire::decode_request(body, &limits) {
                prop_assert_eq!(wire::decode_request(&request_body(&request), &limits), Ok(request));
            }
            if let Err(error) = wire::decode_reply(body) {
                prop_assert_eq!(error.code, ErrorCode::BadRequest);
            }
        }
    }
}
