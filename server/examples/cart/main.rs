//! A shopping cart whose shipping quotes are worked out between two requests.
//!
//! Run it with `cargo run --example cart`. Adding an item detaches a future that compares the
//! sellers, and commits without waiting for it. The checkout joins that future. It finds the quote
//! ready if the prices still hold, and works it out again if they do not, so nobody is ever charged
//! a stale price.

use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::json;
use tinedb::{Config, Server};
use tinedb_client::{Client, Ops};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Each seller's name and charge for shipping, in cents.
const SELLERS: [(&str, u32); 3] = [("alder", 400), ("birch", 900), ("cedar", 150)];

/// Each item's name and its price at each seller, in cents.
const ITEMS: [(&str, [u32; 3]); 2] =
    [("kettle", [3000, 2400, 3400]), ("teapot", [1800, 1700, 1900])];

const STOCK: u32 = 10;

#[derive(Deserialize)]
struct Order {
    quotes: Vec<Quote>,
    total_cents: u32,
}

#[derive(Deserialize)]
struct Quote {
    item: String,
    seller: String,
    total_cents: u32,
}

struct Shop {
    client: Client,
    /// How long it takes to get one seller's quote.
    lookup_ms: u64,
    _server: Server,
}

impl Shop {
    async fn open(lookup_ms: u64) -> Result<Self> {
        let mut config = Config::default();
        config.enable_sleep = true;
        let server = Server::spawn(config)?;
        let client = Client::connect(server.url()).await?;
        client.put_module("cart", include_str!("cart.luau")).await?;
        let mut catalogue = Ops::new();
        for (position, (seller, shipping_cents)) in SELLERS.into_iter().enumerate() {
            catalogue = catalogue.put(format!("shipping:{seller}"), shipping_cents);
            for (item, prices) in ITEMS {
                let offer = json!({ "price_cents": prices[position], "stock": STOCK });
                catalogue = catalogue.put(format!("offer:{item}:{seller}"), offer);
            }
        }
        client.run(catalogue).await?;
        Ok(Self { client, lookup_ms, _server: server })
    }

    /// Puts each item in the cart, and then browses for longer than all the quotes take.
    async fn fill_cart(&self, user: &str) -> Result<()> {
        for (item, _) in ITEMS {
            let start = Instant::now();
            self.client.call::<()>("cart.add", (user, item, self.lookup_ms)).await?;
            println!("{user} adds a {item} in {:.1?}", start.elapsed());
        }
        let lookups = (ITEMS.len() * SELLERS.len()) as u64;
        tokio::time::sleep(Duration::from_millis(2 * lookups * self.lookup_ms)).await;
        Ok(())
    }

    async fn check_out(&self, user: &str) -> Result<Order> {
        let start = Instant::now();
        let order: Order = self.client.call("cart.checkout", (user,)).await?;
        println!(
            "{user} checks out in {:.1?} and pays {} cents",
            start.elapsed(),
            order.total_cents
        );
        for Quote { item, seller, total_cents } in &order.quotes {
            println!("  {item} from {seller}: {total_cents} cents with shipping");
        }
        Ok(order)
    }

    /// Serves one customer while the prices hold, and one while they change.
    async fn serve_two(&self) -> Result<[Order; 2]> {
        self.fill_cart("Ada").await?;
        let first = self.check_out("Ada").await?;

        println!();
        self.fill_cart("Ben").await?;
        self.client.put("shipping:birch", 2000).await?;
        println!("birch raises its charge for shipping, so Ben's quotes are stale");
        Ok([first, self.check_out("Ben").await?])
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    Shop::open(100).await?.serve_two().await?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use tinedb_client::ErrorCode;

    use super::*;

    async fn stock(shop: &Shop, offer: &str) -> u64 {
        let offer: serde_json::Value =
            shop.client.get(format!("offer:{offer}")).await.unwrap().unwrap();
        offer["stock"].as_u64().unwrap()
    }

    #[tokio::test]
    async fn each_customer_pays_the_price_at_checkout() {
        let shop = Shop::open(2).await.unwrap();
        let [ada, ben] = shop.serve_two().await.unwrap();
        assert_eq!((ada.quotes[0].seller.as_str(), ada.total_cents), ("birch", 3300 + 2050));
        assert_eq!((ben.quotes[0].seller.as_str(), ben.total_cents), ("alder", 3400 + 2050));
        for (offer, left) in
            [("kettle:birch", 9), ("kettle:alder", 9), ("kettle:cedar", 10), ("teapot:cedar", 8)]
        {
            assert_eq!(stock(&shop, offer).await, left, "{offer}");
        }
    }

    #[tokio::test]
    async fn stock_is_taken_only_by_a_checkout_and_only_once() {
        let shop = Shop::open(2).await.unwrap();
        shop.fill_cart("Ada").await.unwrap();
        assert_eq!(stock(&shop, "kettle:birch").await, 10);
        shop.check_out("Ada").await.unwrap();
        let again = shop.client.call::<Order>("cart.checkout", ("Ada",)).await;
        assert_eq!(again.err().unwrap().code(), Some(ErrorCode::Aborted));
        assert_eq!(stock(&shop, "kettle:birch").await, 9);
    }
}
