//! Random trees of operations with deadlines, between steps of the clock, against a sequential model.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::{Value, json};

use super::{START, reach, timed};
use crate::fixture::{attempt, call, fork, join};

const SEEDS: u64 = 6;
const TRANSACTIONS: usize = 150;

/// Runs an operation through the function of `kv` that has its name.
const MODULE: &str = "return { run = function(op)
    local options = { ttl_ms = op.ttl_ms, expires_at_ms = op.expires_at_ms, keep_expiry = op.keep_expiry }
    if op.op == 'put' then return kv.put(op.key, op.value, options) end
    if op.op == 'expire' then return kv.expire(op.key, options) end
    if op.key then return kv[op.op](op.key, op.by or op.patch) end
    return kv[op.op]({ prefix = op.prefix, limit = op.limit })
end }";

#[derive(Default)]
struct Model {
    /// Each value, with its deadline.
    keys: BTreeMap<String, (Value, Option<u64>)>,
    now: u64,
}

/// An operation failed. Which error it gave is for other tests.
struct Failed;

impl Model {
    /// Gives how many keys expired.
    fn advance(&mut self, ms: u64) -> usize {
        let before = self.keys.len();
        self.now += ms;
        self.keys.retain(|_, (_, deadline)| deadline.is_none_or(|deadline| deadline > self.now));
        before - self.keys.len()
    }

    /// Runs `ops` in order, and undoes them if one fails.
    fn run(&mut self, ops: &Value) -> Result<Value, Failed> {
        let (before, mut forks) = (self.keys.clone(), BTreeMap::new());
        let results = ops.as_array().unwrap().iter().map(|op| match op["op"].as_str().unwrap() {
            "fork" => {
                forks.insert(op["id"].as_str(), self.run(&op["ops"]));
                Ok(Value::Null)
            }
            "join" => forks.remove(&op["id"].as_str()).unwrap(),
            "try" => Ok(self.run(&op["ops"]).map_or(json!("failed"), |ok| json!({"ok": ok}))),
            "call" => self.step(&op["args"][0]),
            _ => self.step(op),
        });
        results.collect::<Result<_, _>>().inspect_err(|_| self.keys = before)
    }

    fn step(&mut self, op: &Value) -> Result<Value, Failed> {
        let key = op["key"].as_str().unwrap_or_default();
        let (value, deadline) = self.keys.get(key).cloned().unwrap_or_default();
        let asked =
            op["ttl_ms"].as_u64().map(|ttl| self.now + ttl).or(op["expires_at_ms"].as_u64());
        let prefix = op["prefix"].as_str().unwrap_or_default();
        let range = self.keys.keys().filter(|key| key.starts_with(prefix)).cloned();
        let range: Vec<_> = range.take(op["limit"].as_u64().unwrap_or(99) as usize).collect();
        let (result, write) = match op["op"].as_str().unwrap() {
            "get" => (value, None),
            "expiry" => (deadline.into(), None),
            "check" if op["exists"] == value.is_null() => return Err(Failed),
            "check" => (Value::Null, None),
            "put" if op["keep_expiry"] == true => {
                (Value::Null, Some((op["value"].clone(), deadline)))
            }
            "put" => (Value::Null, Some((op["value"].clone(), asked))),
            "delete" => (Value::Null, Some((Value::Null, None))),
            "expire" => ((!value.is_null()).into(), Some((value, asked))),
            "add" if value.is_object() => return Err(Failed),
            "add" => {
                let sum = json!(value.as_i64().unwrap_or(0) + op["by"].as_i64().unwrap());
                (sum.clone(), Some((sum, deadline)))
            }
            "patch" => {
                let mut members = value.as_object().cloned().unwrap_or_default();
                members.extend(op["patch"].as_object().unwrap().clone());
                members.retain(|_, member| !member.is_null());
                (Value::Null, Some((members.into(), deadline)))
            }
            "count" => (range.len().into(), None),
            "delete_range" => {
                (range.iter().filter_map(|key| self.keys.remove(key)).count().into(), None)
            }
            _ => (range.iter().map(|key| self.item(key)).collect(), None),
        };
        if let Some((value, deadline)) = write {
            self.keys.remove(key);
            if !value.is_null() && deadline.is_none_or(|deadline| deadline > self.now) {
                self.keys.insert(key.into(), (value, deadline));
            }
        }
        Ok(result)
    }

    fn item(&self, key: &str) -> Value {
        match &self.keys[key] {
            (value, None) => json!({"key": key, "value": value}),
            (value, deadline) => json!({"key": key, "value": value, "expires_at_ms": deadline}),
        }
    }
}

struct Generator {
    random: Rng,
    forks: usize,
}

impl Generator {
    /// Each fork is joined at the end of its own list.
    fn list(&mut self, now: u64, depth: usize) -> Value {
        let (mut ops, mut joins) = (Vec::new(), Vec::new());
        for _ in 0..self.random.u8(1..5) {
            match self.random.u8(..8) {
                0 if depth > 0 => ops.push(attempt(self.list(now, depth - 1))),
                1 if depth > 0 => {
                    self.forks += 1;
                    let id = self.forks.to_string();
                    ops.push(fork(&id, self.list(now, depth - 1)));
                    joins.push(join(&id));
                }
                _ => ops.push(self.step(now)),
            }
        }
        [ops, joins].concat().into()
    }

    fn step(&mut self, now: u64) -> Value {
        let random = &mut self.random;
        let prefix = random.choice(["a", "b"]).unwrap();
        let (key, number) = (format!("{prefix}{}", random.u8(..4)), random.u8(..100));
        let limit = random.bool().then(|| random.u8(..3));
        let mut op = match random.u8(..24) {
            0..8 => json!({"op": "put", "key": key, "value": number}),
            8..11 => json!({"op": "expire", "key": key}),
            11..13 => json!({"op": "add", "key": key, "by": number}),
            13 => json!({"op": "patch", "key": key, "patch": {"n": number, "m": limit}}),
            14..16 => json!({"op": "get", "key": key}),
            16..18 => json!({"op": "expiry", "key": key}),
            18 => json!({"op": "delete", "key": key}),
            19 => json!({"op": "delete_range", "prefix": prefix, "limit": limit}),
            20..22 => json!({"op": "count", "prefix": prefix, "limit": limit}),
            22 => return json!({"op": "check", "key": key, "exists": random.bool()}),
            _ => {
                return json!({"op": "scan", "prefix": prefix, "limit": limit, "with_expiry": true});
            }
        };
        match (op["op"].as_str().unwrap(), random.u8(..6)) {
            ("put" | "expire", 0..3) => op["ttl_ms"] = random.u64(1..10).into(),
            ("put" | "expire", 3) => op["expires_at_ms"] = random.u64(now - 2..now + 8).into(),
            ("put", 4) => op["keep_expiry"] = true.into(),
            _ => {}
        }
        if random.u8(..3) == 0 { call("m.run", json!([op])) } else { op }
    }
}

fn without_errors(results: Value) -> Value {
    match results {
        Value::Array(results) => results.into_iter().map(without_errors).collect(),
        result if result.get("error").is_some() => json!("failed"),
        mut result if result.get("ok").is_some() => {
            json!({"ok": without_errors(result["ok"].take())})
        }
        result => result,
    }
}

/// Gives how many keys expired.
fn compare(seed: u64) -> usize {
    let (db, clock) = timed();
    db.load("m", MODULE);
    let (mut model, mut expired) = (Model { now: START, ..Model::default() }, 0);
    let mut generator = Generator { random: Rng::with_seed(seed), forks: 0 };
    for _ in 0..TRANSACTIONS {
        let ops = generator.list(model.now, 2);
        let open = (generator.random.u8(..4) == 0).then(|| db.begin());
        let reply = open.as_ref().map_or_else(|| db.txn(ops.clone()), |open| open.ops(ops.clone()));
        match model.run(&ops) {
            Ok(results) => {
                assert_eq!(without_errors(reply.results()), results, "{ops}");
                open.map(|open| open.commit().ok());
            }
            Err(Failed) => assert_eq!(reply.status, 422, "{ops}: {}", reply.body),
        }
        expired += model.advance(generator.random.u64(..4));
        reach(&clock, model.now);
        // Now and then the sweeper gets there first. Otherwise the next transaction races it.
        if generator.random.u8(..8) == 0 {
            db.await_metric("keys", model.keys.len() as u64);
        }
    }
    let items: Value = model.keys.keys().map(|key| model.item(key)).collect();
    assert_eq!(db.request("GET /v1/kv?with_expiry=true", "").ok()["items"], items);
    expired
}

#[test]
fn operations_on_expiring_keys_give_what_the_sequential_model_gives() {
    let variable = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    for round in 1..=SEEDS * variable("TINEDB_TEST_SCALE").unwrap_or(1) {
        let seed = variable("TINEDB_TEST_SEED").unwrap_or(round);
        // The test harness shows this only after a failure.
        println!("replay with TINEDB_TEST_SEED={seed}");
        assert!(compare(seed) > 0, "too easy to be a test, since no key expired");
    }
}
