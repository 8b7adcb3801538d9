//! Each call of the client, on a good network.

use serde::{Deserialize, Serialize};
use serde_json::json;
use tinedb_client::{Client, Error, ErrorCode, Item, Ops, Options, Ordering, Scan};

use crate::{BANK, connected, server_with};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Account {
    id: u64,
    rate: f64,
    tags: Vec<String>,
    closed: Option<bool>,
}

async fn keys(client: &Client, scan: Scan) -> Vec<String> {
    let items = client.scan::<i64>(scan).collect().await.unwrap();
    items.into_iter().map(|item| item.key.into()).collect()
}

#[tokio::test]
async fn a_serde_type_is_stored_read_and_deleted() {
    let (_server, client) = connected().await;
    let account = Account { id: u64::MAX, rate: 0.1 + 0.2, tags: vec![], closed: None };
    client.put("a", &account).await.unwrap();
    assert_eq!(client.get("a").await.unwrap(), Some(account));
    assert!(matches!(client.get::<i64>("a").await, Err(Error::Decode(_))));
    client.delete("a").await.unwrap();
    assert_eq!(client.get::<Account>("a").await.unwrap(), None);
}

#[tokio::test]
async fn keys_that_a_url_would_confuse_stay_distinct() {
    let (_server, client) = connected().await;
    let names = ["a b", "a%2Fb", "a%b", "a+b", "a//b", "a/b", "ł"];
    for (number, name) in names.into_iter().enumerate() {
        client.put(name, number).await.unwrap();
    }
    for (number, name) in names.into_iter().enumerate() {
        assert_eq!(client.get(name).await.unwrap(), Some(number));
    }
    assert_eq!(keys(&client, Scan::all()).await, names);
}

#[tokio::test]
async fn a_scan_pages_through_a_range_in_both_directions() {
    let (_server, client) = connected().await;
    let mut names: Vec<_> = (0..2500).map(|number| format!("p/{number:04}")).collect();
    let puts = names.iter().fold(Ops::new().put("p", 0).put("p0", 0), |ops, key| ops.put(key, 1));
    client.run(puts).await.unwrap();

    assert_eq!(keys(&client, Scan::prefix("p/")).await, names);
    assert_eq!(keys(&client, Scan::all().start("p/0010").end("p/2010")).await, names[10..2010]);
    assert_eq!(keys(&client, Scan::prefix("p/").limit(1001)).await, names[..1001]);
    assert!(keys(&client, Scan::all().limit(0)).await.is_empty());
    names.reverse();
    assert_eq!(keys(&client, Scan::prefix("p/").reverse(true)).await, names);
}

#[tokio::test]
async fn a_tree_of_operations_gives_typed_results() {
    let (_server, client) = connected().await;
    for ordering in [Ordering::Strong, Ordering::Weak] {
        let ops = Ops::new()
            .put("a", 10)
            .fork("debit", Ops::new().check_min("a", 5).check_max("a", 10.5).add("a", -5))
            .try_ops(Ops::new().put("b", 1).check_exists("b", false))
            .join("debit")
            .try_ops(Ops::new().check_equals("a", 5).get("b"))
            .scan(Scan::all());
        let done = client.run_with(Options::new().ordering(ordering), ops).await.unwrap();
        let (results, failure) = (&done.results, done.results.tried(2).unwrap().unwrap_err());
        assert_eq!(failure.code, ErrorCode::CheckFailed);
        assert_eq!(results.joined(3).unwrap().get::<i64>(2).unwrap(), 5);
        assert_eq!(results.tried(4).unwrap().unwrap().get::<Option<i64>>(1).unwrap(), None);
        assert_eq!(results.get::<Vec<Item<i64>>>(5).unwrap(), [Item { key: "a".into(), value: 5 }]);
        assert!(matches!(results.get::<i64>(6), Err(Error::Decode(_))));
        assert_eq!(done.stats.futures, 1);
    }
}

#[tokio::test]
async fn modules_are_stored_called_listed_and_removed() {
    let (_server, client) = connected().await;
    assert_eq!(client.put_module("bank", BANK).await.unwrap(), ["deposit", "echo", "refuse"]);
    assert_eq!(client.call::<i64>("bank.deposit", ("a", 7)).await.unwrap(), 7);
    assert_eq!(client.get_module("bank").await.unwrap(), BANK);
    assert_eq!(client.modules().await.unwrap()[0].name, "bank");

    let Err(Error::Server(error)) = client.call::<()>("bank.refuse", ()).await else { panic!() };
    assert_eq!(error.code, ErrorCode::Aborted);
    assert_eq!(json!(error.value), json!({ "reason": "closed" }));

    client.delete_module("bank").await.unwrap();
    assert_eq!(client.get_module("bank").await.unwrap_err().code(), Some(ErrorCode::NotFound));
    let double = "return { main = function(n) return 2 * n end }";
    assert_eq!(client.eval::<i64>(double, [21]).await.unwrap(), 42);
}

#[tokio::test]
async fn a_detached_future_takes_effect_where_it_is_first_joined() {
    let (_server, client) = connected().await;
    client.put_module("bank", BANK).await.unwrap();
    let detached = client.run(Ops::new().detach("bank.deposit", ("a", 7))).await.unwrap();
    let handle: String = detached.results.get(0).unwrap();
    assert_eq!(client.get::<i64>("a").await.unwrap(), None);
    for _ in 0..2 {
        let joined = client.run(Ops::new().join_detached(&handle).get("a")).await.unwrap();
        assert_eq!(json!(joined.results.values()), json!([7, 7]));
    }
}

#[tokio::test]
async fn bad_input_gets_its_error_and_the_connection_goes_on() {
    let server = server_with(|config| config.limits.request_bytes = 1000);
    let client = Client::connect(server.url()).await.unwrap();
    assert!(matches!(client.put("a", f64::NAN).await, Err(Error::Encode(_))));
    assert_eq!(client.put("a", ()).await.unwrap_err().code(), Some(ErrorCode::BadRequest));
    let error = client.put("a", "x".repeat(1 << 20)).await.unwrap_err();
    assert!(error.to_string().contains("--max-request-size"), "{error}");

    let ops = Ops::new().put("a", "text").fork("f", Ops::new().add("a", 1));
    let Err(Error::Server(error)) = client.run(ops).await else { panic!() };
    assert_eq!((error.code, error.op), (ErrorCode::WrongType, Some(vec![1, 0])));
    assert_eq!(client.get::<String>("a").await.unwrap(), None);
}
