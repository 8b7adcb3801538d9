//! `begin`…`commit` through the client, and the closure that retries it.

use std::time::Duration;

use tinedb_client::{Client, Config, Error, ErrorCode, Ops, Scan};
use tokio::task::JoinSet;

use crate::{BANK, connected, server_with};

#[tokio::test]
async fn writes_show_at_the_commit_and_futures_span_requests() {
    let (_server, client) = connected().await;
    let txn = client.begin().await.unwrap();
    txn.put("a", 1).await.unwrap();
    txn.run(Ops::new().fork("f", Ops::new().add("a", 1))).await.unwrap();
    assert_eq!(txn.run(Ops::new().join("f")).await.unwrap().get::<[i64; 1]>(0).unwrap(), [2]);
    assert_eq!(txn.scan::<i64>(Scan::all()).collect().await.unwrap().len(), 1);
    assert_eq!(client.get::<i64>("a").await.unwrap(), None);

    let stale = txn.clone();
    assert_eq!(txn.commit().await.unwrap().stats.futures, 1);
    assert_eq!(client.get("a").await.unwrap(), Some(2));
    assert!(matches!(stale.delete("a").await, Err(Error::Abandoned)));
}

#[tokio::test]
async fn dropping_a_transaction_rolls_it_back_and_frees_its_place() {
    let server = server_with(|config| {
        config.max_open_txns = 1;
        config.limits.idle_time = Duration::from_secs(3600);
    });
    let client = Client::connect(server.url()).await.unwrap();
    let txn = client.begin().await.unwrap();
    txn.put("a", 1).await.unwrap();
    assert_eq!(client.begin().await.unwrap_err().code(), Some(ErrorCode::Overloaded));
    drop(txn);

    let begin_again = async {
        loop {
            if let Ok(txn) = client.begin().await {
                return txn;
            }
        }
    };
    let txn = tokio::time::timeout(Duration::from_secs(20), begin_again).await.unwrap();
    assert_eq!(txn.get::<i64>("a").await.unwrap(), None);
    txn.rollback().await.unwrap();
    client.begin().await.unwrap().commit().await.unwrap();
}

#[tokio::test]
async fn an_error_that_was_ignored_still_fails_the_commit() {
    let (_server, client) = connected().await;
    let txn = client.begin().await.unwrap();
    txn.put("a", "text").await.unwrap();
    txn.add("a", 1).await.unwrap_err();
    assert_eq!(txn.commit().await.unwrap_err().code(), Some(ErrorCode::WrongType));
    assert_eq!(client.get::<String>("a").await.unwrap(), None);
}

#[tokio::test]
async fn the_closure_runs_again_after_a_conflict() {
    let (_server, client) = connected().await;
    let (rival, mut runs) = (&client, 0);
    let seen = client.transact(|txn| {
        runs += 1;
        async move {
            let seen = txn.get("a").await?.unwrap_or(0);
            if runs < 3 {
                rival.add("a", 10).await?;
            }
            txn.put("a", seen + 1).await?;
            Ok(seen)
        }
    });
    assert_eq!((seen.await.unwrap(), runs), (20, 3));
    assert_eq!(client.get("a").await.unwrap(), Some(21));
}

#[tokio::test]
async fn the_closure_gives_up_when_it_keeps_losing() {
    let (server, rival) = connected().await;
    let config = Config::new().timeout(Duration::from_secs(3));
    let (client, rival) = (Client::connect_with(server.url(), config).await.unwrap(), &rival);
    let outcome = client.transact(|txn| async move {
        let seen = txn.get("a").await?.unwrap_or(0);
        rival.add("a", 1).await?;
        txn.put("a", seen - 1).await
    });
    assert_eq!(outcome.await.unwrap_err().code(), Some(ErrorCode::Conflict));
}

#[tokio::test]
async fn the_closures_own_error_rolls_back_and_is_not_retried() {
    let (_server, client) = connected().await;
    let mut runs = 0;
    let outcome = client.transact(|txn| {
        runs += 1;
        async move {
            txn.put("a", 1).await?;
            Err::<(), _>(Error::abort("sold out"))
        }
    });
    assert_eq!((outcome.await.unwrap_err().to_string().as_str(), runs), ("sold out", 1));
    assert_eq!(client.get::<i64>("a").await.unwrap(), None);
}

#[tokio::test]
async fn audits_see_a_constant_total_while_transfers_run() {
    const ACCOUNTS: usize = 5;
    let (_server, client) = connected().await;
    let account = |number| format!("acct:{number}");
    client.run((0..ACCOUNTS).fold(Ops::new(), |ops, it| ops.put(account(it), 100))).await.unwrap();

    let mut tellers = JoinSet::new();
    for seed in 0..4 {
        let (client, mut random) = (client.clone(), fastrand::Rng::with_seed(seed));
        tellers.spawn(async move {
            for _ in 0..50 {
                let [from, to] = &[(); 2].map(|()| account(random.usize(..ACCOUNTS)));
                let transfer = client.transact(|txn| async move {
                    let balance: i64 = txn.get(from).await?.unwrap();
                    txn.put(from, balance - 7).await?;
                    txn.add(to, 7).await
                });
                transfer.await.unwrap();
            }
        });
    }
    while !tellers.is_empty() {
        let txn = client.begin().await.unwrap();
        let mut total = 0;
        for number in 0..ACCOUNTS {
            total += txn.get::<i64>(account(number)).await.unwrap().unwrap();
        }
        assert_eq!(total, 500);
        txn.commit().await.unwrap();
        tellers.try_join_next().transpose().unwrap();
    }
}

#[tokio::test]
async fn modules_belong_to_a_bulk_transactions_snapshot_and_commit() {
    let (_server, client) = connected().await;
    let padded = format!("return {{}} --{}", "x".repeat(1_000_000));
    let import = client.begin_bulk(false).await.unwrap();
    for name in ["a", "b", "c", "d", "e", "f"] {
        import.put_module(name, &*padded).await.unwrap();
    }
    let before = client.begin_bulk(true).await.unwrap();
    import.commit().await.unwrap();
    let after = client.begin_bulk(true).await.unwrap();
    client.delete_module("f").await.unwrap();
    assert!(before.module_sources().await.unwrap().is_empty());
    let names = after.module_sources().await.unwrap().into_iter().map(|it| it.key.to_string());
    assert_eq!(names.collect::<String>(), "abcdef");

    let code = after.run(Ops::new().eval("return { main = function() end }", ())).await;
    assert!(code.unwrap_err().to_string().contains("but put and delete"));
    let ordinary = client.begin().await.unwrap().put_module("m", BANK).await;
    assert!(ordinary.unwrap_err().to_string().contains("only a bulk transaction"));
}
