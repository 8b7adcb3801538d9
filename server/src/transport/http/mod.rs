//! The JSON routes.

mod access;
mod body;
mod decode;
mod response;
mod routes;
mod running;
mod site;
mod target;
mod upgrade;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use hyper::body::Incoming;
use hyper::service::Service as _;
use hyper_util::service::TowerToHyperService;
use tinedb_proto::{Error, wire};

use crate::Tokens;
use crate::config::is_loopback;
use crate::service::Service;
use crate::transport::listener::Drain;
use crate::transport::panics;
use access::Door;
pub(crate) use response::JSON;
use response::respond;

#[derive(Clone)]
pub(crate) struct Routes {
    service: Arc<Service>,
    router: TowerToHyperService<Router>,
    door: Arc<Door>,
}

impl Routes {
    pub(crate) fn new(service: Arc<Service>, tokens: Option<Tokens>, address: SocketAddr) -> Self {
        Self {
            router: TowerToHyperService::new(routes::router(Arc::clone(&service))),
            service,
            door: Arc::new(Door { tokens, on_loopback: is_loopback(address.ip()) }),
        }
    }

    /// How long a client may stall.
    pub(crate) fn patience(&self) -> Duration {
        self.service.client_timeout()
    }

    pub(crate) async fn respond(&self, mut request: Request<Incoming>, drain: &Drain) -> Response {
        if let Err(error) = self.door.admit(&mut request) {
            return self.refuse(request, error).await;
        }
        if request.uri().path() == wire::PATH {
            request.extensions_mut().insert((drain.clone(), self.door.tokens.clone()));
        }
        let outcome = panics::contain_future(pin!(self.router.call(request))).await;
        match outcome {
            Ok(Ok(response)) => response,
            Err(error) => respond(&self.service, Err(error)).await,
        }
    }

    pub(crate) async fn refuse(&self, request: Request<Incoming>, error: Error) -> Response {
        refuse(&self.service, request.map(Body::new), error).await
    }
}

/// Answers a request whose body has not been read.
async fn refuse(service: &Service, request: Request, error: Error) -> Response {
    let (head, unread) = request.into_parts();
    body::discard(&head.headers, unread).await;
    respond(service, Err(error)).await
}
