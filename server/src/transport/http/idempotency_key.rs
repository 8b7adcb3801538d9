//! Reads `Idempotency-Key`, which clients send either bare or as a quoted string (RFC 9651).

use axum::http::HeaderMap;
use tinedb_proto::{Error, Result, Text};

use crate::service::Service;

pub(super) fn read(headers: &HeaderMap, service: &Service) -> Result<Option<Text>> {
    let mut lines = headers.get_all("idempotency-key").into_iter();
    let sent = match (lines.next().map(|line| str::from_utf8(line.as_bytes())), lines.next()) {
        (None, _) => return Ok(None),
        (Some(Ok(sent)), None) => sent,
        _ => return Err(Error::bad_request("send Idempotency-Key once, as UTF-8 text")),
    };
    // Release 0.1.0 took the quotes for a part of the key, and its records must still be found.
    if !sent.starts_with('"') || service.has_idempotency_record(sent) {
        return Ok(Some(sent.into()));
    }
    unquote(sent).map(|key| Some(key.into())).ok_or_else(|| {
        Error::bad_request("an Idempotency-Key that begins with `\"` must be one quoted string")
    })
}

/// Parameters may follow the string. They are no part of the key.
fn unquote(quoted: &str) -> Option<String> {
    let (mut key, mut rest) = (String::new(), quoted.strip_prefix('"')?.chars());
    loop {
        match rest.next()? {
            '"' => return matches!(rest.next(), None | Some(';')).then_some(key),
            '\\' => key.push(rest.next().filter(|escaped| matches!(escaped, '"' | '\\'))?),
            letter => key.push(letter),
        }
    }
}
