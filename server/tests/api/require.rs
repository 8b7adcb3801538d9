//! Modules that use other modules.

use serde_json::{Value, json};

use crate::fixture::{Db, call, eval};

const SHOP: &str = "local shop = { calls = 0 }
function shop.price(item) shop.calls += 1 return kv.get('price:' .. item) end
function shop.fail()
  kv.gte('a')
end
return shop";

const CART: &str = "local shop = require('shop')
local cart = { price = shop.price }
function cart.total(items)
  local total = 0
  for _, price in txn.map(shop.price, items) do total += price end
  return total
end
return cart";

fn with_shop() -> Db {
    let db = Db::new();
    db.put("price:tea", 3);
    db.load("shop", SHOP);
    db
}

#[track_caller]
fn result(db: &Db, op: Value) -> Value {
    db.txn(json!([op])).ok()["results"][0].take()
}

#[track_caller]
fn failure(db: &Db, op: Value) -> Value {
    serde_json::from_str::<Value>(&db.txn(json!([op])).body).unwrap()["error"].take()
}

#[track_caller]
fn assert_message(error: &Value, code: &str, fragment: &str) {
    let has_fragment = error["message"].as_str().is_some_and(|it| it.contains(fragment));
    assert!(error["code"] == code && has_fragment, "{error}");
}

#[test]
fn a_required_module_is_called_forked_and_exported_again() {
    let db = with_shop();
    let stored = db.request("PUT /v1/modules/cart", CART).ok();
    assert_eq!(stored, json!({"functions": ["price", "total"]}));
    assert_eq!(result(&db, call("cart.total", json!([["tea", "tea"]]))), 6);
    assert_eq!(result(&db, call("cart.price", json!(["tea"]))), 3);
    assert_eq!(result(&db, eval("return txn.fork(require('cart').total, { 'tea' }):join()")), 3);
    assert_message(&failure(&db, call("cart.nope", json!([]))), "not_found", "it has price, total");
    let added = "local shop = require('shop') shop.new = function() end txn.fork(shop.new)";
    assert_message(&failure(&db, eval(added)), "procedure_error", "only a function of");
}

#[test]
fn a_run_has_one_fresh_instance_of_each_module_with_its_own_globals() {
    let db = with_shop();
    db.load("cart", CART);
    db.load(
        "own",
        "name = 'own' return { seed = math.random(1e9), name = function() return name, other end,
        is_self = function(it) return it == require('own') end }",
    );
    let body =
        "require('cart').price('tea') require('shop').price('tea') return require('shop').calls";
    for _ in 0..3 {
        assert_eq!(result(&db, eval(body)), 2);
    }
    let body = "name, other = 'eval', 1 local own = require('own') return { name, own.is_self(own), own.name() }";
    assert_eq!(result(&db, eval(body)), json!(["eval", true, "own"]));
    let seed = || result(&db, eval("math.random() return require('own').seed"));
    assert_eq!(seed(), seed());
}

#[test]
fn a_transaction_sees_one_version_and_the_next_sees_the_new_one() {
    let db = Db::new();
    db.load("rate", "return { value = 1 }");
    db.load("tax", "local rate = require('rate') return { [`v{rate.value}`] = type, get = function() return rate.value end }");
    let open = db.begin();
    db.load("rate", "return { value = 2 }");
    assert_eq!(open.ops(json!([call("tax.get", json!([]))])).ok()["results"], json!([1]));
    assert_eq!(result(&db, call("tax.get", json!([]))), 2);
    let listed = || db.request("GET /v1/modules", "").ok()["modules"].take();
    assert_eq!(listed()[1], json!({"name": "tax", "functions": ["get", "v2"]}));

    db.request("DELETE /v1/modules/rate", "").done();
    assert_message(
        &failure(&db, call("tax.get", json!([]))),
        "not_found",
        "tax:1: there is no module `rate`",
    );
    assert_eq!(listed(), json!([{"name": "tax", "functions": []}]));
}

#[test]
fn a_cycle_or_a_missing_module_is_a_clear_error() {
    let db = Db::new();
    let refusal = |name: &str, source: &str| {
        let response = db.request(&format!("PUT /v1/modules/{name}"), source);
        serde_json::from_str::<Value>(&response.body).unwrap()["error"].take()
    };
    assert_message(&refusal("a", "return require('b')"), "not_found", "no module `b`");
    assert_message(&refusal("a", "return require('a')"), "procedure_error", "cycle, a → a");
    db.load("b", "return {}");
    db.load("a", "return require('b')");
    assert_message(&refusal("b", "return require('a')"), "procedure_error", "cycle, b → a → b");
    assert_eq!(db.request("GET /v1/modules/b", "").body, "return {}");

    db.load("b", "return { f = function() return require('a').f ~= nil end }");
    assert_eq!(result(&db, call("b.f", json!([]))), true);
    assert_eq!(
        result(&db, eval("return { (pcall(require, 'none')), kv.add('n', 1) }")),
        json!([false, 1])
    );
    assert_message(&failure(&db, eval("require({})")), "procedure_error", "must be a string");
    assert_message(&failure(&db, eval("require('a.b')")), "bad_request", "cannot name a module");
}

#[test]
fn required_top_level_code_cannot_reach_the_transaction() {
    let db = Db::new();
    db.load("sly", "return { wrote = (pcall(kv.put, 'k', 1)) }");
    assert_eq!(
        result(&db, eval("return { require('sly').wrote, kv.add('k', 5) }")),
        json!([false, 5])
    );
}

#[test]
fn an_error_names_the_module_in_which_it_arose() {
    let error = failure(&with_shop(), eval("\nrequire('shop').fail()"));
    assert_message(&error, "procedure_error", "there is no `kv.gte`");
    assert!(error["message"].as_str().unwrap().starts_with("shop:4: attempt"), "{error}");
    assert_eq!(error["traceback"], json!(["shop:4 in fail", "eval:2 in main"]));
}

#[test]
fn a_detached_future_keeps_the_sources_that_it_began_with() {
    let db = Db::new();
    db.load("base", "return { value = 1 }");
    db.load("rate", "return { get = function() return require 'base'.value end }");
    db.load("job", "local rate = require('rate') return { run = function() return kv.add('n', rate.get()) end }");
    let handles = [
        result(&db, json!({"op": "detach", "function": "job.run"})),
        result(&db, eval("return txn.detach(require('job').run)")),
    ];
    db.load("base", "return { value = 100 }");
    db.request("DELETE /v1/modules/rate", "").done();
    // Neither run ahead can be adopted after this.
    db.put("n", 10);
    assert_eq!(
        handles.map(|handle| result(&db, json!({"op": "join", "handle": handle}))),
        [11, 12]
    );
}

#[tokio::test]
async fn an_import_stores_modules_in_any_order() {
    let db = Db::new();
    let client = db.client().await;
    let import = client.begin_bulk(false).await.unwrap();
    import.put_module("cart", CART).await.unwrap();
    import.put_module("shop", SHOP).await.unwrap();
    import.put("price:tea", 3).await.unwrap();
    import.commit().await.unwrap();
    assert_eq!(client.call::<i64>("cart.total", (["tea"],)).await.unwrap(), 3);
    assert_eq!(client.modules().await.unwrap()[0].functions, ["price", "total"]);
}
