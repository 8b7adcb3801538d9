//! The JSON routes.
//!
//! A `connection` reads requests through a `tap`. `access` and `site` admit each, `routes` finds its
//! handler, and `headers` refuses what cannot be honoured. An `exchange` then reads the `body`, has
//! `decode` make an action of it, and passes the service's reply to `response`. Streams are `events`.

mod access;
mod body;
mod calls;
mod cluster;
pub(super) mod connection;
mod decode;
mod endings;
mod events;
mod exchange;
mod framing;
mod headers;
mod idempotency_key;
mod precondition;
mod response;
mod routes;
mod running;
mod site;
mod tap;
mod target;
mod upgrade;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use hyper::body::Incoming;
use hyper::service::Service as _;
use hyper_util::service::TowerToHyperService;
use tinedb_proto::{Error, wire};

use crate::Config;
use crate::service::Service;
use crate::transport::listener::Drain;
use crate::transport::panics;
use access::Door;
use endings::Endings;
use response::{Refusal, respond, respond_refusing};
use site::Site;

#[derive(Clone)]
pub(crate) struct Routes {
    service: Arc<Service>,
    router: TowerToHyperService<Router>,
    door: Arc<Door>,
}

impl Routes {
    pub(crate) fn new(service: Arc<Service>, config: &Config, address: SocketAddr) -> Self {
        Self {
            router: TowerToHyperService::new(routes::router(Arc::clone(&service))),
            service,
            door: Arc::new(Door {
                tokens: config.tokens.clone(),
                site: Site::new(config, address),
            }),
        }
    }

    async fn respond(&self, mut request: Request<Incoming>, drain: &Drain) -> Response {
        if let Err(error) = self.door.admit(&mut request) {
            return self.refuse(request, error).await;
        }
        if request.uri().path() == wire::PATH || events::is_stream(request.uri().path()) {
            let endings = Endings { drain: drain.clone(), tokens: self.door.tokens.clone() };
            request.extensions_mut().insert(endings);
        }
        if let Some(tokens) =
            self.door.tokens.as_ref().filter(|_| request.uri().path() == "/v1/txn")
        {
            request.extensions_mut().insert(tokens.clone());
        }
        let outcome = panics::contain_future(pin!(self.router.call(request))).await;
        match outcome {
            Ok(Ok(response)) => response,
            Err(error) => respond(&self.service, Err(error)).await,
        }
    }

    async fn refuse(&self, request: Request<Incoming>, error: Error) -> Response {
        refuse(&self.service, request.map(Body::new), error.into()).await
    }
}

/// Answers a request whose body has not been read.
async fn refuse(service: &Service, request: Request, refusal: Refusal) -> Response {
    discard(request).await;
    respond_refusing(service, refusal).await
}

async fn discard(request: Request) {
    let (head, unread) = request.into_parts();
    body::discard(&head.headers, unread).await;
}
