//! Two calls of etcd's gRPC API. Their messages are so small that they are encoded here by hand.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use bytes::Bytes;
use h2::client::SendRequest;
use hyper::Request;
use tokio::net::TcpStream;

#[derive(Clone)]
pub struct Connection {
    requests: SendRequest<Bytes>,
    address: SocketAddr,
}

/// Field `number` of a protobuf message, with fewer than 128 bytes.
fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    assert!(bytes.len() < 128, "its length has one byte");
    [&[number << 3 | 2, bytes.len() as u8], bytes].concat()
}

impl Connection {
    pub async fn open(address: SocketAddr) -> Result<Self> {
        let tcp = TcpStream::connect(address).await?;
        tcp.set_nodelay(true)?;
        let (requests, connection) = h2::client::handshake(tcp).await?;
        tokio::spawn(connection);
        Ok(Self { requests, address })
    }

    pub async fn put(&self, key: &str, value: &str) -> Result<()> {
        let message = [field(1, key.as_bytes()), field(2, value.as_bytes())].concat();
        self.call("Put", &message).await.map(drop)
    }

    /// Whether a linearizable read of `key`, which is etcd's default, finds `value`.
    pub async fn holds(&self, key: &str, value: &str) -> Result<bool> {
        let reply = self.call("Range", &field(1, key.as_bytes())).await?;
        Ok(reply.windows(value.len()).any(|bytes| bytes == value.as_bytes()))
    }

    async fn call(&self, method: &str, message: &[u8]) -> Result<Vec<u8>> {
        let request = Request::post(format!("http://{}/etcdserverpb.KV/{method}", self.address))
            .header("content-type", "application/grpc")
            .header("te", "trailers");
        let mut requests = self.requests.clone().ready().await?;
        let (response, mut body) = requests.send_request(request.body(())?, false)?;
        let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat();
        body.send_data(frame.into(), true)?;

        let (head, mut body) = response.await?.into_parts();
        let mut reply = Vec::new();
        while let Some(chunk) = body.data().await.transpose()? {
            body.flow_control().release_capacity(chunk.len())?;
            reply.extend(chunk);
        }
        let trailers = body.trailers().await?.unwrap_or(head.headers);
        let is_ok = trailers.get("grpc-status").is_some_and(|status| status == "0");
        is_ok.then_some(reply).with_context(|| format!("etcd: {:?}", trailers.get("grpc-message")))
    }
}
