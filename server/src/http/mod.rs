//! The JSON routes.

mod access;
mod body;
mod decode;
mod response;
mod routes;
mod target;
mod upgrade;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use hyper::body::Incoming;
use hyper::service::Service as _;
use hyper_util::service::TowerToHyperService;
use tinedb_proto::{Error, wire};

use crate::listener::Drain;
use crate::service::Service;
pub(crate) use response::{JSON, respond, with_body};

#[derive(Clone)]
pub(crate) struct Routes {
    service: Arc<Service>,
    router: TowerToHyperService<Router>,
    on_loopback: bool,
}

impl Routes {
    pub(crate) fn new(service: Arc<Service>, address: SocketAddr) -> Self {
        Self {
            router: TowerToHyperService::new(routes::router(Arc::clone(&service))),
            service,
            on_loopback: address.ip().to_canonical().is_loopback(),
        }
    }

    pub(crate) async fn respond(&self, mut request: Request<Incoming>, drain: &Drain) -> Response {
        if let Err(error) = access::check(request.headers(), self.on_loopback) {
            return refuse(&self.service, request.map(Body::new), error).await;
        }
        if request.uri().path() == wire::PATH {
            request.extensions_mut().insert(drain.clone());
        }
        let Ok(response) = self.router.call(request).await;
        response
    }
}

/// Answers a request whose body has not been read.
async fn refuse(service: &Service, request: Request, error: Error) -> Response {
    let (head, unread) = request.into_parts();
    body::discard(&head.headers, unread).await;
    response::respond(service, Err(error)).await
}
