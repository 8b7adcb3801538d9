//! The shop's web site: one page, its two buttons, and the count of seats as Server-Sent Events.

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::sse::{Event, Sse};
use axum::response::{Html, IntoResponse};
use axum::routing::{get, post};
use futures_util::StreamExt;
use tinedb_client::{Error, ErrorCode, Value};

use crate::Shop;

type Answer<T> = Result<T, (StatusCode, String)>;

pub fn site(shop: Shop) -> Router {
    Router::new()
        .route("/", get(Html(include_str!("page.html"))))
        .route("/seats", get(seats))
        .route("/hold/{user}", post(hold))
        .route("/buy/{user}/{seat}", post(buy))
        .with_state(shop)
}

async fn seats(State(shop): State<Shop>) -> Answer<impl IntoResponse> {
    let updates = shop.client.live::<Value>("tickets.seats", ()).await.map_err(refusal)?;
    Ok(Sse::new(updates.map(|update| {
        let seats = update?.map_err(Error::Server)?.result;
        Ok::<_, Error>(Event::default().data(seats.to_string()))
    })))
}

async fn hold(State(shop): State<Shop>, Path(user): Path<String>) -> Answer<String> {
    shop.hold(&user).await.map_err(refusal)
}

async fn buy(State(shop): State<Shop>, Path((user, seat)): Path<(String, String)>) -> Answer<()> {
    shop.buy(&user, &seat).await.map_err(refusal)
}

/// A customer sees what the procedure gave to `txn.abort`.
fn refusal(error: Error) -> (StatusCode, String) {
    match &error {
        Error::Server(error) if error.code == ErrorCode::Aborted => {
            let reason = error.value.as_ref().and_then(Value::as_str).unwrap_or_default();
            (StatusCode::CONFLICT, reason.to_owned())
        }
        _ => (StatusCode::BAD_GATEWAY, error.to_string()),
    }
}
