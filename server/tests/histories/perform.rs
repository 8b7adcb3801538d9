//! Sending a plan to the server, and putting its answers in one order.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use serde_json::Value;
use tinedb_client::{Client, ErrorCode, Item, Ops, Ordering, Result, Results, Scan};

use crate::history::{Access, Outcome};
use crate::plan::{Action, Part, Plan, Route, keys_under};

/// An empty list may stay empty, so a wait for it ends after this.
const PATIENCE: Duration = Duration::from_millis(25);

pub async fn perform(client: &Client, plan: &Plan) -> Result<(Outcome, Vec<Access>)> {
    let parts = || plan.parts.iter().enumerate();
    let mut answers = Vec::new();
    let mut outcome = Outcome::Committed;
    match plan.route {
        Route::Bare => answers.push(ask_bare(client, &plan.parts[0]).await?),
        Route::OneRequest => {
            let ops = parts().fold(Ops::new(), add_part);
            answers = json_of(&client.run_with(plan.options, ops).await?.results);
        }
        Route::Open => {
            let open = client.begin_with(plan.options).await?;
            for part in parts() {
                answers.extend(json_of(&open.run(add_part(Ops::new(), part)).await?));
            }
            match open.commit().await {
                Err(error) if error.code() == Some(ErrorCode::Conflict) => {
                    outcome = Outcome::Refused
                }
                committed => _ = committed?,
            }
        }
    }
    Ok((outcome, in_sequence(plan, &answers)))
}

async fn ask_bare(client: &Client, part: &Part) -> Result<Value> {
    Ok(match part {
        Part::Do(Action::Read { key }) => client.get(&**key).await?.unwrap_or_default(),
        Part::Do(Action::Scan { prefix, reverse }) => {
            let scanner = client.scan::<Value>(Scan::prefix(&**prefix).reverse(*reverse));
            serde_json::to_value(scanner.collect().await?).unwrap()
        }
        _ => unreachable!("a bare request only reads"),
    })
}

fn add_part(ops: Ops, (index, part): (usize, &Part)) -> Ops {
    match part {
        Part::Do(action) => add_action(ops, action),
        Part::Fork(actions) => {
            ops.fork(&*index.to_string(), actions.iter().fold(Ops::new(), add_action))
        }
        Part::Join(fork) => ops.join(&*fork.to_string()),
    }
}

fn add_action(ops: Ops, action: &Action) -> Ops {
    match action {
        Action::Read { key } => ops.get(&**key),
        Action::Await { key } => {
            let until = SystemTime::UNIX_EPOCH.elapsed().unwrap() + PATIENCE;
            ops.call("lists.await", (key, until.as_millis() as u64))
        }
        Action::Scan { prefix, reverse } => ops.scan(Scan::prefix(&**prefix).reverse(*reverse)),
        Action::Append { key, item, pause_ms } => ops.call("lists.append", (key, item, pause_ms)),
        Action::Sweep { prefix, key, item } => ops.call("lists.sweep", (prefix, key, item)),
    }
}

fn json_of(results: &Results) -> Vec<Value> {
    (0..results.values().len()).map(|index| results.get(index).unwrap()).collect()
}

/// The accesses of a sequential program that gives these answers. Under weak ordering each future
/// may stand at its fork or its join. An append shows the list that it found, so all the placings
/// that fit the answers have the same effect.
fn in_sequence(plan: &Plan, answers: &[Value]) -> Vec<Access> {
    let placings = if plan.options.ordering == Ordering::Weak { 1 << plan.parts.len() } else { 1 };
    (0..placings)
        .map(|late_forks| place(&plan.parts, answers, late_forks))
        .find(|accesses| sees_own_appends(accesses))
        .unwrap_or_else(|| panic!("no sequential program gives {answers:?} for {plan:?}"))
}

/// `late_forks` has a bit for each part, set if its future stands at its join.
fn place(parts: &[Part], answers: &[Value], late_forks: u32) -> Vec<Access> {
    let mut places = vec![Vec::new(); parts.len()];
    for (index, (part, answer)) in parts.iter().zip(answers).enumerate() {
        match *part {
            Part::Do(ref action) => places[index] = accesses(action, answer),
            Part::Fork(_) => {}
            Part::Join(fork) => {
                let Part::Fork(actions) = &parts[fork] else { unreachable!("it joins a fork") };
                let place = if late_forks & (1 << fork) == 0 { fork } else { index };
                for (number, action) in actions.iter().enumerate() {
                    places[place].extend(accesses(action, &answer[number]));
                }
            }
        }
    }
    places.concat()
}

fn accesses(action: &Action, answer: &Value) -> Vec<Access> {
    let read = |key: &str| {
        let list: Option<Vec<u64>> = serde_json::from_value(answer.clone()).unwrap();
        Access::Read(key.into(), list.unwrap_or_default())
    };
    match action {
        Action::Read { key } | Action::Await { key } => vec![read(key)],
        Action::Append { key, item, .. } => vec![read(key), Access::Append(key.clone(), *item)],
        Action::Sweep { prefix, key, item } => {
            let scan = Action::Scan { prefix: prefix.clone(), reverse: false };
            [accesses(&scan, answer), vec![Access::Append(key.clone(), *item)]].concat()
        }
        Action::Scan { prefix, .. } => {
            let items: Vec<Item<Vec<u64>>> = serde_json::from_value(answer.clone()).unwrap();
            let read = |key: String| {
                let item = items.iter().find(|item| *item.key == *key);
                Access::Read(key, item.map(|item| item.value.clone()).unwrap_or_default())
            };
            keys_under(prefix).map(read).collect()
        }
    }
}

/// Whether each read of a key is the first one, followed by the appends made since.
fn sees_own_appends(accesses: &[Access]) -> bool {
    let mut lists = HashMap::new();
    accesses.iter().all(|access| match access {
        Access::Read(key, list) => lists.entry(key).or_insert_with(|| list.clone()) == list,
        Access::Append(key, item) => lists.get_mut(key).map(|list| list.push(*item)).is_some(),
    })
}
