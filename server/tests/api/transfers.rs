//! Money moves between accounts while audits check that none is made or lost.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::{Value, json};
use tinedb_client::{ErrorCode, Ops, Options, Ordering, Scan};

use crate::fixture::{Db, add, call, fork, join, put, race};

const ACCOUNTS: usize = 40;
const TOTAL: i64 = 100 * ACCOUNTS as i64;

const BANK: &str = r#"
local bank = {}
function bank.subtotal(range, pause_ms)
  local sum = 0
  for _, balance in kv.scan(range) do
    sum += balance
    if pause_ms then txn.sleep(pause_ms) end
  end
  return sum
end
function bank.total()
  local sum = 0
  for _, part in txn.map(bank.subtotal, kv.split({ prefix = "acct:" }, 4)) do sum += part end
  return sum
end
function bank.slow_total(is_stored)
  local sum = bank.subtotal({ prefix = "acct:" }, 5)
  if is_stored then kv.put("total", sum) end
  return sum
end
return bank
"#;

fn bank(backdate_commits: bool) -> Db {
    let db = Db::with(|config| config.backdate_commits = backdate_commits);
    db.txn((0..ACCOUNTS).map(|n| put(&format!("acct:{n}"), 100)).collect()).ok();
    db.load("bank", BANK);
    db
}

fn pick(random: &mut fastrand::Rng) -> (String, String, i64) {
    let [from, to] = [(); 2].map(|()| format!("acct:{}", random.usize(..ACCOUNTS)));
    (from, to, random.i64(1..50))
}

/// Runs `audits` while three connections transfer.
fn under_transfers(db: &Db, ordering: Option<&str>, audits: impl Fn() + Sync) {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let is_done = AtomicBool::new(false);
    race(4, |index| {
        let _stop = StopOnDrop(&is_done);
        if index == 0 {
            return audits();
        }
        let (mut connection, mut random) = (db.connect(), fastrand::Rng::with_seed(index as u64));
        while !is_done.load(Relaxed) {
            let (from, to, amount) = pick(&mut random);
            let (debit, credit) = (add(&from, -amount), add(&to, amount));
            let ops = match ordering {
                Some(_) => {
                    json!([fork("d", json!([debit])), fork("c", json!([credit])), join("d")])
                }
                None => json!([debit, credit]),
            };
            let body = json!({"ops": ops, "ordering": ordering}).to_string();
            connection.send("POST /v1/txn", &[], body).receive().ok();
        }
    });
}

#[test]
fn audits_over_http_always_balance() {
    for (ordering, backdate_commits) in
        [(None, true), (Some("strong"), false), (Some("weak"), true)]
    {
        let db = bank(backdate_commits);
        under_transfers(&db, ordering, || {
            for _ in 0..40 {
                let audit = json!({"ops": [call("bank.total", json!([]))], "ordering": ordering});
                let reply = db.txn_with(audit).ok();
                assert_eq!(
                    (&reply["results"][0], &reply["stats"]["attempts"]),
                    (&json!(TOTAL), &json!(1))
                );
                let balances = db.contents();
                let balances = balances.as_object().unwrap().values().filter_map(Value::as_i64);
                assert_eq!(balances.sum::<i64>(), TOTAL);
            }
        });
    }
}

#[test]
fn a_slow_sum_is_right_and_commits_its_total_under_transfers() {
    let db = bank(false);
    under_transfers(&db, None, || {
        for (is_stored, most_attempts) in [(false, 1), (true, 4)] {
            let reply = db.txn(json!([call("bank.slow_total", json!([is_stored]))])).ok();
            assert_eq!(reply["results"][0], TOTAL);
            assert!(reply["stats"]["attempts"].as_u64().unwrap() <= most_attempts, "{reply}");
        }
    });
    assert_eq!(db.get("total"), TOTAL);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn audits_through_the_client_always_balance() {
    let db = bank(false);
    let (client, is_done) = (db.client().await, Arc::new(AtomicBool::new(false)));
    let mut tellers = tokio::task::JoinSet::new();
    for seed in 0..6 {
        let (client, is_done) = (client.clone(), Arc::clone(&is_done));
        tellers.spawn(async move {
            let mut random = fastrand::Rng::with_seed(seed);
            while !is_done.load(Relaxed) {
                let (from, to, amount) = pick(&mut random);
                let debit = Ops::new().check_min(&from, amount).add(&from, -amount);
                let credit = Ops::new().add(&to, amount);
                let outcome = if seed % 3 == 0 {
                    let ops = [&debit, &credit];
                    client
                        .transact(|txn| async move {
                            txn.run(ops[0].clone()).await?;
                            txn.run(ops[1].clone()).await.map(drop)
                        })
                        .await
                } else {
                    let ordering = if seed % 3 == 1 { Ordering::Strong } else { Ordering::Weak };
                    let ops = Ops::new().fork("debit", debit).fork("credit", credit);
                    client.run_with(Options::new().ordering(ordering), ops).await.map(drop)
                };
                if let Err(error) = outcome {
                    assert_eq!(error.code(), Some(ErrorCode::CheckFailed), "{error}");
                }
            }
        });
    }
    for _ in 0..40 {
        assert_eq!(client.call::<i64>("bank.total", ()).await.unwrap(), TOTAL);
        let open = client.begin().await.unwrap();
        let accounts = open.scan::<i64>(Scan::prefix("acct:")).collect().await.unwrap();
        open.commit().await.unwrap();
        assert!(accounts.iter().all(|account| account.value >= 0));
        assert_eq!(accounts.iter().map(|account| account.value).sum::<i64>(), TOTAL);
    }
    is_done.store(true, Relaxed);
    tellers.join_all().await;
}
