//! Whatever the wire decoder accepts, it encodes and reads back the same.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tinedb_proto::{Limits, json, wire};

fuzz_target!(|body: &[u8]| {
    let limits = Limits::default();
    if let Ok(request) = wire::decode_request(body, &limits) {
        _ = limits.check_request(&request);
        let mut frame = Vec::new();
        wire::encode_request(&mut frame, 1, &request).unwrap();
        assert_eq!(wire::decode_request(&frame[wire::HEADER_BYTES..], &limits), Ok(request));
    }
    if let Ok(reply) = wire::decode_reply(body) {
        _ = reply.as_ref().map_or_else(json::encode_error, json::encode_reply);
        // The bytes are compared, since a tuner's sample may be NaN.
        let encode = |reply| {
            let mut frame = Vec::new();
            wire::encode_noted_reply(&mut frame, 1, &reply, &limits);
            frame
        };
        let frame = encode(reply);
        assert_eq!(encode(wire::decode_reply(&frame[wire::HEADER_BYTES..]).unwrap()), frame);
    }
});
