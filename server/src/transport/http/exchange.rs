//! Takes a request from its head and body to the service, and its reply back.

use std::sync::Arc;

use axum::extract::Request as HttpRequest;
use axum::http::header::ETAG;
use axum::http::{HeaderValue, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use tinedb_proto::{Action, Error, ErrorCode, Limits, Reply, Request, Result, quote};

use super::response::{JSON, Refusal, encode_body, with_body};
use super::{access, body, cluster, decode, headers, idempotency_key, precondition, target};
use crate::config::access::Caller;
use crate::heap::SMALL_BYTES;
use crate::service::{Service, etag};
use crate::transport::hangup::Hangup;

/// Makes an action of a request's target and body.
pub(super) type Decode = fn(&Uri, &[u8], &Limits) -> Result<Action>;

pub(super) async fn ask(
    service: &Arc<Service>,
    request: HttpRequest,
    decode: Decode,
) -> Result<Reply, Refusal> {
    let (mut head, body) = request.into_parts();
    let hangup = head.extensions.remove::<Hangup>().unwrap_or_default();
    let body = body::read(&head.headers, body, service).await?;
    let is_small = body.bytes().len() <= SMALL_BYTES;
    let submit = move |service: &Arc<Service>| -> Result<_, Refusal> {
        headers::check_charset(&head.headers, body.bytes())?;
        let consistency = cluster::take_consistency(&mut head.uri)?;
        let action = decode(&head.uri, body.bytes(), service.limits())?;
        let action = precondition::apply(action, &head.headers)?;
        let lease = body.into_lease();
        let mut request = Request::new(action, idempotency_key::read(&head.headers, service)?);
        request.consistency = consistency;
        let answer = service.submit(request, access::caller(&head.extensions));
        answer.attendance().inspect(|attendance| access::end_at_revocation(attendance, &head));
        Ok((answer, lease))
    };
    let (answer, _lease) = if is_small {
        submit(service)?
    } else {
        let shared = Arc::clone(service);
        let submit = move || {
            shared.memory().check_may_decode()?;
            submit(&shared)
        };
        service.run_codec(submit).await?
    };
    Ok(hangup.await_reply(answer).await?)
}

/// The ETag is taken from the reply's body, so that the value is encoded only once.
pub(super) async fn get_key(service: Arc<Service>, mut request: HttpRequest) -> Result<Response> {
    let consistency = cluster::take_consistency(request.uri_mut())?;
    let key = target::rest_of_path(request.uri(), decode::KEYS)?;
    let precondition = precondition::read(request.headers())?;
    // Every caller may read a key, so it does not matter which one this is.
    let mut get = Request::from(Action::Get { key: key.clone() });
    get.consistency = consistency;
    let reply = service.submit(get, Caller::Writer).wait().await?;
    if matches!(reply, Reply::Value(None)) {
        return Err(Error::new(ErrorCode::NotFound, format!("there is no key {}", quote(&key))));
    }
    let (body, etag) = encode_body(&service, Ok(reply), etag::of_json).await;
    let mut response = match precondition {
        Some(it) if !it.passes_if_match(Some(etag.as_str())) => return Err(etag::changed(&key)),
        Some(it) if !it.passes_if_none_match(Some(etag.as_str())) => {
            StatusCode::NOT_MODIFIED.into_response()
        }
        _ => with_body(JSON, body),
    };
    let etag = HeaderValue::from_maybe_shared(bytes::Bytes::from(etag)).expect("an ETag is ASCII");
    response.headers_mut().insert(ETAG, etag);
    Ok(response)
}
