//! Makes the router and the OpenAPI document from one `table` of routes.

mod streams;
mod table;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{MethodRouter, on};
use tinedb_proto::{Error, ErrorCode, Result, quote};

use super::exchange::{self, Decode};
use super::response::{Refusal, respond, respond_refusing};
use super::{access, headers, refuse, target};
use crate::service::Service;
use crate::transport::openapi::{self, Operation};

type Shared = State<Arc<Service>>;

static DOCUMENT: LazyLock<String> =
    LazyLock::new(|| openapi::document(table::all().map(|route| route.operation)).to_string());

/// One method on one path: what the document says of it, and what answers it.
struct Route {
    operation: Operation,
    handler: MethodRouter<Arc<Service>>,
}

impl Route {
    /// A route that is one request to the service.
    fn asking(decode: Decode, operation: Operation) -> Self {
        Self::with_refusals(operation, move |service, request| async move {
            let reply = exchange::ask(&service, request, decode).await?;
            Ok(respond(&service, Ok(reply)).await)
        })
    }

    /// A route with an answer of its own.
    fn answering<F: Future<Output = Result<Response>> + Send + 'static>(
        answer: fn(Arc<Service>, Request) -> F,
        operation: Operation,
    ) -> Self {
        Self::with_refusals(operation, move |service, request| async move {
            Ok(answer(service, request).await?)
        })
    }

    fn with_refusals<F: Future<Output = Result<Response, Refusal>> + Send>(
        operation: Operation,
        answer: impl Fn(Arc<Service>, Request) -> F + Copy + Send + Sync + 'static,
    ) -> Self {
        let Operation { is_conditional, is_in_txn, .. } = operation;
        let handler = move |State(service): Shared, request: Request| async move {
            let open = is_in_txn
                .then(|| (target::txn_id(request.uri()), access::caller(request.extensions())));
            let refusal = match headers::check(&request, is_conditional) {
                Ok(()) => match answer(Arc::clone(&service), request).await {
                    Ok(response) => return response,
                    Err(refusal) => refusal,
                },
                Err(refusal) => {
                    super::discard(request).await;
                    refusal
                }
            };
            // Any error ends an open transaction, also that of a request which the service never sees.
            if let Some((id, caller)) = open {
                service.abandon_anywhere(&id, caller);
            }
            respond_refusing(&service, refusal).await
        };
        let method = operation.method.clone().try_into().expect("the table has standard methods");
        Self { operation, handler: on(method, handler) }
    }
}

pub(super) fn router(service: Arc<Service>) -> Router {
    let mut paths = BTreeMap::<String, MethodRouter<_>>::new();
    for Route { operation, handler } in table::all() {
        let mut add = |path: String| {
            let methods = paths.entry(path).or_default();
            *methods = std::mem::take(methods).merge(handler.clone());
        };
        // A last parameter takes the rest of the path. A wildcard does not match an empty name,
        // which deserves its own message.
        match operation.path.rsplit_once('{').filter(|_| operation.path.ends_with('}')) {
            Some((prefix, name)) => {
                add(prefix.into());
                add(format!("{prefix}{{*{name}"));
            }
            None => add(operation.path.into()),
        }
    }
    let router = paths.into_iter().fold(Router::new(), |it, (path, to)| it.route(&path, to));
    router.method_not_allowed_fallback(wrong_method).fallback(unknown_route).with_state(service)
}

async fn wrong_method(State(service): Shared, request: Request) -> Response {
    let error = Error::bad_request(format!(
        "{} does not take the method {}; the Allow header lists those that it takes",
        quote(request.uri().path()),
        quote(request.method().as_str())
    ));
    refuse(&service, request, Refusal { status: StatusCode::METHOD_NOT_ALLOWED, error }).await
}

async fn unknown_route(State(service): Shared, request: Request) -> Response {
    let message = format!(
        "there is no route {}; keys are under /v1/kv, transactions under /v1/txn and modules \
         under /v1/modules",
        quote(request.uri().path())
    );
    refuse(&service, request, Error::new(ErrorCode::NotFound, message).into()).await
}
