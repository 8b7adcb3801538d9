//! Refuses a request whose head asks for something that the server would not do.
//!
//! These are the parts of RFC 9110 and 9112 that change what a request means. A header that only
//! states a preference, such as `Accept` or `Range` on a read, may go unheeded: the reply shows that.

use axum::extract::Request;
use axum::http::header::{CONTENT_TYPE, IF_MATCH, TRANSFER_ENCODING};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use hyper::body::Body as _;
use tinedb_proto::{Error, quote};

use super::response::Refusal;

/// Marks a request whose target had a `#`.
#[derive(Clone, Copy)]
pub(super) struct HasFragment;

/// `is_conditional` says whether the route honours `If-Match` and `If-None-Match`.
pub(super) fn check(request: &Request, is_conditional: bool) -> Result<(), Refusal> {
    if request.extensions().get::<HasFragment>().is_some() {
        let message = "the request's target has a `#`, which begins a fragment; write it as %23";
        return Err(Error::bad_request(message).into());
    }
    let mut headers = request.headers().iter();
    headers.try_for_each(|(name, value)| check_one(request, is_conditional, name.as_str(), value))
}

fn check_one(
    request: &Request,
    is_conditional: bool,
    name: &str,
    value: &HeaderValue,
) -> Result<(), Refusal> {
    const NO_DATES: &str = "keys have no dates; use If-Match with the key's ETag";
    let (headers, is_read) = (request.headers(), request.method().is_safe());
    let is_only = |word: &str| elements(value).all(|it| it.eq_ignore_ascii_case(word.as_bytes()));
    let (status, reason) = match name {
        // Nothing else has an ETag, so on a read a list of them passes.
        "if-none-match" if is_read && value != "*" => return Ok(()),
        "if-match" | "if-none-match" if !is_conditional => (
            StatusCode::BAD_REQUEST,
            "only the routes of a key take a precondition; in a transaction, use `check`",
        ),
        // RFC 9110 lets If-Match take its place.
        "if-unmodified-since" if !headers.contains_key(IF_MATCH) => {
            (StatusCode::BAD_REQUEST, NO_DATES)
        }
        "if-modified-since" if !is_read => (StatusCode::BAD_REQUEST, NO_DATES),
        "if" => (StatusCode::BAD_REQUEST, "use If-Match or If-None-Match"),
        "range" | "if-range" | "content-range" if !is_read => {
            (StatusCode::BAD_REQUEST, "a value is written or deleted whole")
        }
        "content-encoding" if !request.body().is_end_stream() && !is_only("identity") => {
            (StatusCode::UNSUPPORTED_MEDIA_TYPE, "send the body uncompressed")
        }
        // As a merge patch, its list of steps would replace the value.
        "content-type" if request.method() == Method::PATCH && is_json_patch(value) => (
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "send a merge patch (RFC 7396), as application/merge-patch+json",
        ),
        "transfer-encoding"
            if headers.get_all(TRANSFER_ENCODING).iter().flat_map(elements).count() > 1 =>
        {
            (StatusCode::NOT_IMPLEMENTED, "the only transfer coding is one `chunked`")
        }
        "expect" if !is_only("100-continue") => {
            (StatusCode::EXPECTATION_FAILED, "the only expectation is `100-continue`")
        }
        "x-http-method-override" | "x-http-method" | "x-method-override"
            if !is_only(request.method().as_str()) =>
        {
            (StatusCode::BAD_REQUEST, "send the method itself")
        }
        _ => return Ok(()),
    };
    let header = quote(&format!("{name}: {}", String::from_utf8_lossy(value.as_bytes())));
    let error = Error::bad_request(format!("the header {header} cannot be honoured: {reason}"));
    Err(Refusal { status, error })
}

fn is_json_patch(content_type: &HeaderValue) -> bool {
    let media_type = content_type.as_bytes().split(|&byte| byte == b';').next().unwrap_or_default();
    media_type.trim_ascii().eq_ignore_ascii_case(b"application/json-patch+json")
}

/// The value of a header that may come only once. Of two, a proxy might have heeded the other.
pub(super) fn single(headers: &HeaderMap, name: HeaderName) -> Result<Option<&HeaderValue>, Error> {
    let mut values = headers.get_all(&name).into_iter();
    match (values.next(), values.next()) {
        (value, None) => Ok(value),
        _ => Err(Error::bad_request(format!("the header `{name}` must be sent only once"))),
    }
}

/// The members of a comma-separated list of words.
pub(super) fn elements(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    let parts = value.as_bytes().split(|&byte| byte == b',');
    parts.map(<[u8]>::trim_ascii).filter(|element| !element.is_empty())
}

/// A body is read as UTF-8. Many clients name another charset by default, which is harmless for ASCII.
pub(super) fn check_charset(headers: &HeaderMap, body: &[u8]) -> Result<(), Refusal> {
    let parameters = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()?.split_once(';'));
    let mut pairs = parameters.into_iter().flat_map(|(_, rest)| rest.split(';'));
    let charset = pairs.find_map(|pair| {
        let (name, value) = pair.split_once('=')?;
        name.trim().eq_ignore_ascii_case("charset").then_some(value.trim().trim_matches('"'))
    });
    let encoding = charset.and_then(|label| encoding_rs::Encoding::for_label(label.as_bytes()));
    match encoding.filter(|&encoding| encoding != encoding_rs::UTF_8) {
        Some(other) if !(other.is_ascii_compatible() && body.is_ascii()) => Err(Refusal {
            status: StatusCode::UNSUPPORTED_MEDIA_TYPE,
            error: Error::bad_request(format!(
                "the Content-Type names the charset {}; send the body as UTF-8",
                quote(charset.unwrap_or_default())
            )),
        }),
        _ => Ok(()),
    }
}

/// A trailer comes too late to say what the request means.
pub(super) fn check_trailers(trailers: &HeaderMap) -> Result<(), Error> {
    let is_binding = |name: &&str| {
        name.starts_with("if-")
            || matches!(*name, "idempotency-key" | "content-encoding" | "content-range")
    };
    trailers.keys().map(|name| name.as_str()).find(is_binding).map_or(Ok(()), |name| {
        Err(Error::bad_request(format!("send {} as a header, not as a trailer", quote(name))))
    })
}
