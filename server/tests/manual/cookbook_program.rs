//! The cookbook's Rust program, as the page has it.

use std::error::Error;

use tinedb_client::Client;

#[derive(serde::Deserialize)]
struct Row {
    player: String,
    score: i64,
}

pub async fn take_the_lead(url: &str) -> Result<String, Box<dyn Error>> {
    let client = Client::connect(url).await?;
    let mut top = client.live::<Vec<Row>>("board.top", (1,)).await?;
    top.next().await??; // the board as it is now

    client.call::<i64>("board.add", ("cy", 200)).await?;
    let rows = top.next().await??.result;
    Ok(format!("{} leads with {}", rows[0].player, rows[0].score))
}
