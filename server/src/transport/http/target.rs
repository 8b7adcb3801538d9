//! Decodes the path and the query of a request.

use axum::http::Uri;
use percent_encoding::percent_decode_str;
use tinedb_proto::{Error, Result, Scan, Text, quote};

/// What follows `prefix` in the path. A query there is refused, because it is far more likely a
/// key with a bare `?` than something that may be ignored.
pub(super) fn rest_of_path(uri: &Uri, prefix: &str) -> Result<Text> {
    if let Some(query) = uri.query() {
        return Err(Error::bad_request(format!(
            "this route takes no query, but got {}; write a `?` in a name as %3F",
            quote(query)
        )));
    }
    decode(uri.path().strip_prefix(prefix).unwrap_or_default())
}

/// Refuses a query, or an option put there would be ignored without a word.
pub(super) fn no_query(uri: &Uri) -> Result<()> {
    uri.query().filter(|query| !query.is_empty()).map_or(Ok(()), |query| {
        Err(Error::bad_request(format!(
            "this route takes no query, but got {}; options go in the body",
            quote(query)
        )))
    })
}

/// The id in `/v1/txn/{id}/…`. Ids are hexadecimal, so there is nothing to decode.
pub(super) fn txn_id(uri: &Uri) -> Text {
    uri.path().split('/').nth(3).unwrap_or_default().into()
}

/// The query of `GET /v1/kv`. A parameter with no value counts as left out.
pub(super) fn scan(uri: &Uri) -> Result<Scan> {
    let mut scan = Scan::all();
    let mut seen = Vec::new();
    for pair in uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
        let pair = pair.replace('+', " ");
        let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
        let (name, value) = (decode(name)?, decode(value)?);
        let refuse = |expected: &str| {
            Error::bad_request(format!("`{name}` must be {expected}, not {}", quote(&value)))
        };
        let given = Some(value.clone()).filter(|value| !value.is_empty());
        match name.as_str() {
            "prefix" => scan.prefix = given,
            "start" => scan.start = given,
            "end" => scan.end = given,
            "limit" => {
                let limit = given.map(|limit| limit.parse()).transpose();
                scan.limit = limit.map_err(|_| refuse("a whole number, 0 or more"))?;
            }
            "reverse" => match value.as_str() {
                "true" | "1" => scan.reverse = true,
                "" if !pair.contains('=') => return Err(refuse("true or false")),
                "false" | "0" | "" => {}
                _ => return Err(refuse("true or false")),
            },
            _ => {
                return Err(Error::bad_request(format!(
                    "unknown parameter {}; a scan takes `prefix`, `start`, `end`, `limit` and \
                     `reverse`",
                    quote(&name)
                )));
            }
        }
        if seen.contains(&name) {
            return Err(Error::bad_request(format!("the parameter `{name}` is given twice")));
        }
        seen.push(name);
    }
    Ok(scan)
}

/// Stricter than browsers: if a stray `%` stood for itself, two spellings would name one key.
fn decode(encoded: &str) -> Result<Text> {
    let is_escape = |rest: &str| {
        rest.as_bytes().first_chunk::<2>().is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit))
    };
    if !encoded.split('%').skip(1).all(is_escape) {
        return Err(Error::bad_request(format!(
            "{} has a `%` without two hexadecimal digits after it; write a percent sign as %25",
            quote(encoded)
        )));
    }
    match percent_decode_str(encoded).decode_utf8() {
        Ok(decoded) => Ok(Text::from(&*decoded)),
        Err(_) => Err(Error::bad_request(format!(
            "{} is not UTF-8 once it is percent-decoded; encode the text as UTF-8 first",
            quote(encoded)
        ))),
    }
}
