//! Turns a panic outside a transaction, as in a codec, into the failure of its one request.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::Poll;

use tinedb_proto::{Error, ErrorCode, Result};

#[inline]
pub(crate) fn contain<T>(work: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|_| {
        let message = "the server panicked over this request, which may or may not have taken \
                       effect; this is a bug in tinedb, and the server's log says where";
        Error::new(ErrorCode::Internal, message)
    })
}

pub(crate) async fn contain_future<F: Future>(mut work: Pin<&mut F>) -> Result<F::Output> {
    poll_fn(|context| match contain(|| work.as_mut().poll(context)) {
        Ok(progress) => progress.map(Ok),
        Err(error) => Poll::Ready(Err(error)),
    })
    .await
}

/// No input is known to cause a panic, so these tests plant their own.
#[cfg(test)]
pub(crate) mod tests {
    use std::io::{Read, Write};

    use tinedb_proto::Reply;

    use super::*;
    use crate::heap::SMALL_BYTES;

    const PLANTED: &str = "planted";

    pub(crate) fn on_reply(reply: &Result<Reply>) {
        if let Ok(Reply::Value(Some(value))) = reply {
            assert!(!value.as_str().is_some_and(|text| text.starts_with(PLANTED)));
        }
    }

    #[tokio::test]
    async fn a_panic_in_a_codec_fails_one_request_and_keeps_the_connection() {
        let server = crate::Server::spawn(crate::Config::default()).unwrap();
        let client = tinedb_client::Client::connect(server.url()).await.unwrap();
        let mut http = std::net::TcpStream::connect(server.address()).unwrap();
        for padding in [0, 2 * SMALL_BYTES] {
            let value = PLANTED.to_owned() + &" ".repeat(padding);
            client.put("a", &value).await.unwrap();
            let read = client.get::<String>("a").await.map(drop);
            for failed in [client.put(PLANTED, &value).await, read] {
                assert_eq!(failed.unwrap_err().code(), Some(ErrorCode::Internal));
            }
            let length = value.len() + 2;
            write!(http, "PUT /v1/kv/{PLANTED} HTTP/1.1\r\nContent-Length: {length}\r\n\r\n")
                .unwrap();
            write!(http, "\"{value}\"GET /v1/kv/a HTTP/1.1\r\n\r\n").unwrap();
        }
        http.write_all(b"GET /healthz HTTP/1.1\r\nConnection: close\r\n\r\n").unwrap();
        let mut replies = String::new();
        http.read_to_string(&mut replies).unwrap();
        let statuses: Vec<_> = replies.split("HTTP/1.1 ").skip(1).map(|it| &it[..3]).collect();
        assert_eq!(statuses, ["500", "500", "500", "500", "200"]);
    }
}
