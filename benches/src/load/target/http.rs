//! Requests as JSON over one HTTP/1.1 connection.

use anyhow::{Context, Result};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::header::{AUTHORIZATION, HOST, HeaderMap};
use hyper::{Method, StatusCode};
use hyper_util::rt::TokioIo;
use serde::{Deserialize, Serialize};
use tinedb_proto::{ErrorCode, Op, Options, TxnReply, Value};
use tokio::net::TcpStream;

use super::tinedb::{operations, outcome_of};
use crate::load::request::{Action, Outcome, Request};

type Sender = SendRequest<Full<Bytes>>;

pub struct Connection {
    address: String,
    headers: HeaderMap,
    options: Options,
    sender: Sender,
}

#[derive(Serialize)]
struct TxnBody {
    ops: Vec<Op>,
    #[serde(flatten)]
    options: Options,
}

#[derive(Deserialize)]
struct ErrorBody {
    error: tinedb_proto::Error,
}

impl Connection {
    pub async fn open(url: &str, token: Option<&str>, options: Options) -> Result<Self> {
        let host = url.strip_prefix("http://").context("--transport http needs an http:// URL")?;
        let host = host.trim_end_matches('/');
        let has_port = host.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        let address = if has_port { host.to_owned() } else { format!("{host}:80") };
        let mut headers = HeaderMap::from_iter([(HOST, host.parse()?)]);
        if let Some(token) = token {
            headers.insert(AUTHORIZATION, format!("Bearer {token}").parse()?);
        }
        Ok(Self { sender: connect(&address).await?, address, headers, options })
    }

    pub async fn exchange(&mut self, batch: &[Request], outcomes: &mut Vec<Outcome>) -> Result<()> {
        for request in batch {
            if self.sender.ready().await.is_err() {
                self.sender = connect(&self.address).await?;
            }
            outcomes.push(match self.send(self.encode(request)?).await {
                Ok((status, body)) => decode(&request.action, status, &body)?,
                Err(error) => Outcome::Failed(error.to_string()),
            });
        }
        Ok(())
    }

    fn encode(&self, request: &Request) -> Result<hyper::Request<Full<Bytes>>> {
        let (method, path, body) = match &request.action {
            Action::Get(key) => (Method::GET, format!("/v1/kv/{key}"), Vec::new()),
            Action::Put(key, value) => {
                (Method::PUT, format!("/v1/kv/{key}"), value.to_string().into_bytes())
            }
            action => {
                let options = self.options.read_only(request.is_read_only);
                let body = serde_json::to_vec(&TxnBody { ops: operations(action), options })?;
                (Method::POST, "/v1/txn".to_owned(), body)
            }
        };
        let mut message = hyper::Request::builder().method(method).uri(path).body(body.into())?;
        message.headers_mut().clone_from(&self.headers);
        Ok(message)
    }

    async fn send(
        &mut self,
        message: hyper::Request<Full<Bytes>>,
    ) -> hyper::Result<(StatusCode, Bytes)> {
        let response = self.sender.send_request(message).await?;
        Ok((response.status(), response.collect().await?.to_bytes()))
    }
}

async fn connect(address: &str) -> Result<Sender> {
    let stream = TcpStream::connect(address).await;
    let stream = stream.with_context(|| format!("cannot connect to {address}"))?;
    stream.set_nodelay(true)?;
    let (sender, connection) = handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

fn decode(action: &Action, status: StatusCode, body: &[u8]) -> Result<Outcome> {
    if !status.is_success() {
        let ErrorBody { error } = serde_json::from_slice(body)
            .with_context(|| format!("the server answered {status}"))?;
        let is_absent = matches!(action, Action::Get(_)) && error.code == ErrorCode::NotFound;
        return if is_absent { Ok(Outcome::plain(Value::Null)) } else { outcome_of(error) };
    }
    Ok(match action {
        Action::Get(_) => Outcome::plain(serde_json::from_slice(body)?),
        Action::Put(..) => Outcome::plain(Value::Null),
        _ => {
            let TxnReply { results, stats, .. } = serde_json::from_slice(body)?;
            Outcome::Committed(results.into_iter().next().unwrap_or_default(), stats)
        }
    })
}
