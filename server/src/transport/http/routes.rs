//! Each route, and the request that it decodes to.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request as HttpRequest, State};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::Response;
use axum::routing::{MethodFilter, MethodRouter, get, on, post};
use tinedb_proto::{Action, Error, ErrorCode, Limits, Reply, Request, Result, Text};
use tinedb_proto::{quote, wire};

use super::response::{JSON, respond, with_body};
use super::{access, body, decode, running, target, upgrade};
use crate::config::access::Caller;
use crate::heap::SMALL_BYTES;
use crate::service::Service;
use crate::transport::{dashboard, openapi};

const GET: MethodFilter = MethodFilter::GET;
const PUT: MethodFilter = MethodFilter::PUT;
const POST: MethodFilter = MethodFilter::POST;
const DELETE: MethodFilter = MethodFilter::DELETE;

type Shared = State<Arc<Service>>;

/// Makes an action of a request's target and body.
type Decode = fn(&Uri, &[u8], &Limits) -> Result<Action>;

pub(super) fn router(service: Arc<Service>) -> Router {
    let key =
        get(get_key).merge(action(PUT, decode::put_key)).merge(action(DELETE, decode::delete_key));
    let module = action(GET, decode::get_module)
        .merge(action(PUT, decode::put_module))
        .merge(action(DELETE, decode::delete_module));
    Router::new()
        .route("/v1/kv", action(GET, decode::scan))
        // A wildcard does not match an empty name, which deserves its own message.
        .route(decode::KEYS, key.clone())
        .route("/v1/kv/{*key}", key)
        .route("/v1/txn", action(POST, decode::txn))
        .route("/v1/txn/begin", action(POST, decode::begin))
        .route("/v1/txn/{id}/ops", action_in_txn(decode::ops))
        .route("/v1/txn/{id}/commit", action_in_txn(decode::commit))
        .route("/v1/txn/{id}/rollback", action(POST, decode::rollback))
        .route("/v1/modules", action(GET, decode::list_modules))
        .route(decode::MODULES, module.clone())
        .route("/v1/modules/{*name}", module)
        .route("/v1/tuning", action(GET, decode::get_tuning).merge(action(PUT, decode::set_tuning)))
        .route("/v1/running", get(running::list))
        .route("/v1/running/{id}/cancel", post(running::cancel))
        .route(wire::PATH, get(upgrade::to_wire))
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || with_body(JSON, r#"{"status":"ok"}"#)))
        .route("/openapi.json", get(async || with_body(JSON, openapi::DOCUMENT.as_str())))
        .route("/", get(dashboard::page))
        .method_not_allowed_fallback(wrong_method)
        .fallback(unknown_route)
        .with_state(service)
}

fn action(method: MethodFilter, decode: Decode) -> MethodRouter<Arc<Service>> {
    on(method, move |State(service): Shared, request: HttpRequest| async move {
        respond(&service, answer(&service, request, decode).await).await
    })
}

/// Any error ends an open transaction, also that of a request which the service never sees.
fn action_in_txn(decode: Decode) -> MethodRouter<Arc<Service>> {
    on(POST, move |State(service): Shared, request: HttpRequest| async move {
        let id = target::txn_id(request.uri());
        let caller = access::caller(request.extensions());
        let reply = answer(&service, request, decode).await;
        if reply.is_err() {
            service.abandon(&id, caller);
        }
        respond(&service, reply).await
    })
}

async fn answer(service: &Arc<Service>, request: HttpRequest, decode: Decode) -> Result<Reply> {
    let (head, body) = request.into_parts();
    let body = body::read(&head.headers, body, service).await?;
    let is_small = body.bytes().len() <= SMALL_BYTES;
    let submit = move |service: &Arc<Service>| {
        let action = decode(&head.uri, body.bytes(), service.limits())?;
        let lease = body.into_lease();
        let request = Request::new(action, idempotency_key(&head.headers)?);
        Ok((service.submit(request, access::caller(&head.extensions)), lease))
    };
    let answer: Result<_> = if is_small {
        submit(service)
    } else {
        let shared = Arc::clone(service);
        service
            .run_codec(move || shared.memory().check_may_decode().and_then(|()| submit(&shared)))
            .await
    };
    let (answer, _lease) = answer?;
    answer.wait().await
}

fn idempotency_key(headers: &HeaderMap) -> Result<Option<Text>> {
    let mut keys = headers.get_all("idempotency-key").into_iter();
    match (keys.next().map(|key| str::from_utf8(key.as_bytes())), keys.next()) {
        (None, _) => Ok(None),
        (Some(Ok(key)), None) => Ok(Some(key.into())),
        _ => Err(Error::bad_request("send Idempotency-Key once, as UTF-8 text")),
    }
}

async fn get_key(State(service): Shared, uri: Uri) -> Response {
    let reply = async {
        let key = target::rest_of_path(&uri, decode::KEYS)?;
        // Every caller may read a key, so it does not matter which one this is.
        match service.submit(Action::Get { key: key.clone() }.into(), Caller::Writer).wait().await?
        {
            Reply::Value(None) => {
                Err(Error::new(ErrorCode::NotFound, format!("there is no key {}", quote(&key))))
            }
            found => Ok(found),
        }
    };
    respond(&service, reply.await).await
}

async fn metrics(State(service): Shared) -> Response {
    match service.render_metrics() {
        Ok(text) => with_body("text/plain; version=0.0.4; charset=utf-8", text),
        Err(error) => {
            respond(&service, Err(Error::new(ErrorCode::Internal, error.to_string()))).await
        }
    }
}

async fn wrong_method(State(service): Shared, request: HttpRequest) -> Response {
    let message = format!(
        "{} does not take the method {}; the Allow header lists those that it takes",
        quote(request.uri().path()),
        quote(request.method().as_str())
    );
    let mut response = super::refuse(&service, request, Error::bad_request(message)).await;
    *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
    response
}

async fn unknown_route(State(service): Shared, request: HttpRequest) -> Response {
    let message = format!(
        "there is no route {}; keys are under /v1/kv, transactions under /v1/txn and modules \
         under /v1/modules",
        quote(request.uri().path())
    );
    super::refuse(&service, request, Error::new(ErrorCode::NotFound, message)).await
}
