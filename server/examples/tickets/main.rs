//! A ticket shop with no timer and no polling.
//!
//! Run it with `cargo run --example tickets`, and open the address that it prints in two windows. A
//! hold on a seat is a key that lapses. The workers that send the tickets wait inside a transaction
//! until there is one to send. The count of seats on the page is a live procedure.

mod web;

use std::time::Duration;

use serde::Deserialize;
use tinedb::{Config, Server};
use tinedb_client::{Client, ErrorCode, Result};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

const SEATS: u32 = 20;
/// Short, so that a visitor sees a hold lapse.
const HOLD_TIME: Duration = Duration::from_secs(10);
const MAIL_WORKERS: usize = 3;

#[derive(Clone)]
struct Shop {
    client: Client,
    hold_time: Duration,
}

#[derive(Deserialize)]
struct Mail {
    id: String,
    to: String,
    seat: String,
}

impl Shop {
    async fn open(server: &Server, seats: u32, hold_time: Duration) -> Result<Self> {
        let client = Client::connect(server.url()).await?;
        client.put_module("tickets", include_str!("tickets.luau")).await?;
        client.call::<()>("tickets.open", (seats,)).await?;
        Ok(Self { client, hold_time })
    }

    /// Gives the seat.
    async fn hold(&self, user: &str) -> Result<String> {
        self.client.call("tickets.hold", (user, self.hold_time.as_millis() as u64)).await
    }

    async fn buy(&self, user: &str, seat: &str) -> Result<()> {
        self.client.call("tickets.buy", (user, seat)).await
    }

    /// One worker. It ends only with an error.
    async fn send_mails(self, send: impl Fn(&Mail)) -> Result<()> {
        loop {
            let mail: Mail = match self.client.call("tickets.take_mail", ()).await {
                // A wait ends at the transaction's time limit.
                Err(error) if error.code() == Some(ErrorCode::Timeout) => continue,
                taken => taken?,
            };
            send(&mail);
            self.client.call::<()>("tickets.mail_sent", (mail.id,)).await?;
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = Server::spawn(Config::default())?;
    let shop = Shop::open(&server, SEATS, HOLD_TIME).await?;
    let mut workers = JoinSet::new();
    for worker in 1..=MAIL_WORKERS {
        workers.spawn(shop.clone().send_mails(move |Mail { to, seat, .. }| {
            println!("worker {worker} sends the ticket for seat {seat} to {to:?}");
        }));
    }
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("the shop is open at http://{}; Ctrl-C closes it", listener.local_addr()?);
    tokio::select! {
        served = axum::serve(listener, web::site(shop)) => Ok(served?),
        Some(ended) = workers.join_next() => Ok(ended??),
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpStream;

    use super::*;

    const LONG: Duration = Duration::from_secs(3600);
    const PATIENCE: Duration = Duration::from_secs(60);

    /// Sends a request to the site, and gives a function that reads the reply up to some words.
    async fn request(shop: &Shop, line: &str) -> impl AsyncFnMut(&str) + use<> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        tokio::spawn(axum::serve(listener, web::site(shop.clone())).into_future());
        socket.write_all(format!("{line} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
        let mut lines = BufReader::new(socket).lines();
        async move |words: &str| {
            let found =
                async { while !lines.next_line().await.unwrap().expect(words).contains(words) {} };
            tokio::time::timeout(PATIENCE, found).await.expect(words);
        }
    }

    #[tokio::test]
    async fn the_page_counts_holds_and_sales_and_a_lapsed_hold_frees_its_seat() {
        let server = Server::spawn(Config::default()).unwrap();
        let shop = Shop::open(&server, 2, LONG).await.unwrap();
        let mut page_shows = request(&shop, "GET /seats").await;
        page_shows(r#"{"free":2,"held":0,"sold":0}"#).await;
        request(&shop, "POST /hold/ada").await("001").await;
        page_shows(r#"{"free":1,"held":1,"sold":0}"#).await;

        let hasty = Shop { hold_time: Duration::from_millis(50), ..shop.clone() };
        let lapsing = hasty.hold("ben").await.unwrap();
        request(&shop, "POST /buy/ada/001").await("200 OK").await;
        page_shows(r#"{"free":1,"held":0,"sold":1}"#).await;
        request(&shop, &format!("POST /buy/ben/{lapsing}")).await("has lapsed").await;
        assert_eq!(shop.hold("cy").await.unwrap(), lapsing);
        request(&shop, "POST /hold/di").await("no seat is free").await;
    }

    #[tokio::test]
    async fn the_waiting_workers_send_each_ticket_once() {
        let server = Server::spawn(Config::default()).unwrap();
        let shop = Shop::open(&server, SEATS, LONG).await.unwrap();
        let (outbox, mut sent) = tokio::sync::mpsc::unbounded_channel();
        for outbox in std::iter::repeat_n(outbox, MAIL_WORKERS) {
            tokio::spawn(shop.clone().send_mails(move |mail| _ = outbox.send(mail.seat.clone())));
        }
        let (mut sold, mut mailed) = (Vec::new(), Vec::new());
        for _ in 0..SEATS {
            let seat = shop.hold("ada").await.unwrap();
            shop.buy("ada", &seat).await.unwrap();
            sold.push(seat);
        }
        while mailed.len() < sold.len() {
            mailed.extend(tokio::time::timeout(PATIENCE, sent.recv()).await.unwrap());
        }
        mailed.sort();
        assert_eq!(mailed, sold);
    }
}
