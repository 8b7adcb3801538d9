//! Reads `If-Match` and `If-None-Match`.

use axum::http::header::{IF_MATCH, IF_NONE_MATCH};
use axum::http::{HeaderMap, HeaderName};
use tinedb_proto::{Action, ETags, Error, Precondition, Result, Text};

/// `None` if the request has neither header.
pub(super) fn read(headers: &HeaderMap) -> Result<Option<Box<Precondition>>> {
    let mut precondition = Precondition::default();
    precondition.if_match = etags(headers, IF_MATCH)?;
    precondition.if_none_match = etags(headers, IF_NONE_MATCH)?;
    if precondition == Precondition::default() {
        return Ok(None);
    }
    precondition.check().map(|()| Some(precondition.into()))
}

/// Makes a put, a patch or a delete conditional, if the headers ask for that.
pub(super) fn apply(action: Action, headers: &HeaderMap) -> Result<Action> {
    Ok(match (action, read(headers)?) {
        (Action::Put { key, value }, Some(precondition)) => {
            Action::WriteIf { key, value: Some(value), precondition }
        }
        (Action::Delete { key }, Some(precondition)) => {
            Action::WriteIf { key, value: None, precondition }
        }
        (Action::PutExpiring { key, value, expiry, .. }, precondition) => {
            Action::PutExpiring { key, value, expiry, precondition }
        }
        (Action::Patch { key, patch, .. }, precondition) => {
            Action::Patch { key, patch, precondition }
        }
        (action, _) => action,
    })
}

/// Several lines of one header are one list. An ETag may hold a comma.
fn etags(headers: &HeaderMap, name: HeaderName) -> Result<Option<ETags>> {
    if !headers.contains_key(&name) {
        return Ok(None);
    }
    let mut tags = Vec::new();
    for line in headers.get_all(&name) {
        let mut is_quoted = false;
        let parts = line.as_bytes().split(|&byte| {
            is_quoted ^= byte == b'"';
            byte == b',' && !is_quoted
        });
        let parts = parts.map(<[u8]>::trim_ascii).filter(|part| !part.is_empty());
        tags.extend(parts.map(|part| Text::from(&*String::from_utf8_lossy(part))));
    }
    match &tags[..] {
        // Most likely an unset variable, and as `If-None-Match` it would let every write through.
        [] => Err(Error::bad_request(format!("the header `{name}` is empty; give an ETag or `*`"))),
        [only] if *only == "*" => Ok(Some(ETags::Any)),
        _ => Ok(Some(ETags::OneOf(tags))),
    }
}
