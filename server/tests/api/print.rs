//! `print`: the output is that of the sequential program, once.

use serde_json::{Value, json};
use tinedb_client::{Error, Ops};

use crate::fixture::{Db, add, attempt, call, eval, fail, fork, join, race};
use crate::http::Response;

fn output(response: Response) -> Value {
    serde_json::from_str::<Value>(&response.body).unwrap()["output"].take()
}

fn say(line: &str) -> Value {
    eval(&format!("print('{line}')"))
}

#[test]
fn it_shows_any_value() {
    let db = Db::new();
    for (arguments, line) in [
        ("", ""),
        (
            "'a', 1.5, nil, true, json.null, json.decode('9007199254740993')",
            "a\t1.5\tnil\ttrue\tnull\t9007199254740993",
        ),
        ("{ b = { 1, 'x' }, a = json.array(), c = {} }", r#"{"a":[],"b":[1,"x"],"c":{}}"#),
        ("{ 1, [1042] = 0/0, f = print }", r#"{1:1,"f":function,1042:nan}"#),
        ("(function() local t = {} t.t = t return t end)()", r#"{"t":{…}}"#),
        ("{ setmetatable({}, { __tostring = function() return 'own' end }) }", "[own]"),
        (r"'\xff'", "\u{fffd}"),
    ] {
        assert_eq!(output(db.txn(json!([eval(&format!("print({arguments})"))]))), json!([line]));
    }
    for quiet in ["", "if txn.now() == 0 then print() end"] {
        assert_eq!(db.txn(json!([eval(quiet)])).ok().get("output"), None);
    }
}

#[test]
fn lines_come_in_the_order_of_the_sequential_program() {
    let db = Db::new();
    db.load(
        "m",
        "print('top')
        local m = {}
        function m.leaf(name) print(name) end
        function m.slow() txn.sleep(20) print('b') txn.fork(m.leaf, 'c') print('d') end
        function m.main()
          print('a') txn.fork(m.slow) txn.map(m.leaf, { 'e', 'e', 'f' })
          txn.try(function() print('g') error() end)
        end
        return m",
    );
    let ops = json!([
        fork("f", json!([call("m.main", json!([])), say("h")])),
        attempt(json!([say("i"), fail(), say("never")])),
        say("j"),
        join("f"),
    ]);
    let expected = ["top", "a", "b", "c", "d", "e", "e", "f", "g", "h", "i", "j"];
    assert_eq!(output(db.txn(ops)), json!(expected));
}

#[test]
fn the_parts_of_a_range_print_in_its_order() {
    let db = Db::new();
    db.txn(json!([eval("for n = 1, 20000 do kv.put(('k%05d'):format(n), n) end")])).ok();
    db.load("m", "local m = {}
        function m.part(part, fails)
          local _, first = kv.scan(part)() print(first) assert(not fails) return `{first}`
        end
        function m.main(reverse, fails) return txn.map_range(m.part, { reverse = reverse }, fails) end
        return m");
    for reverse in [false, true] {
        let reply = db.txn(json!([call("m.main", json!([reverse]))])).ok();
        assert!(reply["output"].as_array().unwrap().len() > 1, "{reply}");
        assert_eq!(reply["output"], reply["results"][0]);
    }
    let failed = db.txn(json!([call("m.main", json!([false, true]))])).body;
    let failed: Value = serde_json::from_str(&failed).unwrap();
    assert_eq!(failed["output"][0], "1");
    assert_eq!(failed["error"]["traceback"], json!(["m:3 in part", "m:5 in main"]));
}

#[test]
fn reruns_repairs_and_waits_print_once() {
    let db = Db::new();
    db.load(
        "m",
        "local m = {}
        function m.part(name) local n = kv.add(name, 1) txn.sleep(1) print(n) return n end
        function m.main()
          local first = kv.add('first', 1) print(first)
          return { first, unpack(txn.map(m.part, { 'a', 'a', 'b', 'a' })) }
        end
        return m",
    );
    let repeats = race(6, |client| {
        let one = |turn| {
            let body = json!({"ops": [call("m.main", json!([]))]}).to_string();
            let reply = match client % 2 {
                0 => db.request("POST /v1/txn", body).ok(),
                _ => db.keyed(&format!("{client}-{turn}"), "POST /v1/txn", body).ok(),
            };
            let results = reply["results"][0].as_array().unwrap().iter();
            assert_eq!(reply["output"], results.map(Value::to_string).collect::<Value>());
            let count = |name: &str| reply["stats"][name].as_u64().unwrap();
            count("attempts") - 1 + count("reruns")
        };
        (0..10).map(one).sum::<u64>()
    });
    assert!(repeats.iter().sum::<u64>() > 0, "nothing ran twice");
}

#[test]
fn a_failure_has_the_lines_before_it() {
    let db = Db::new();
    let response = db.txn(json!([say("a"), eval("print('b') error('boom')"), say("c")]));
    assert_eq!((response.status, output(response)), (422, json!(["a", "b"])));
    assert_eq!(output(db.txn(json!([say("a"), fail()]))), json!(["a"]));

    db.load("m", "return { spin = function() print('in') while true do end end }");
    // On a busy machine a short time may be over before the call begins.
    let printed = [100, 1000, 10_000].into_iter().any(|timeout_ms| {
        let body = json!({"ops": [call("m.spin", json!([]))], "timeout_ms": timeout_ms});
        let response = db.txn_with(body);
        response.status == 504 && output(response) == json!(["in"])
    });
    assert!(printed);
}

#[test]
fn it_is_bounded_and_says_when_it_is_cut() {
    let db = Db::new();
    db.load(
        "m",
        "local m = {}
        function m.part(n) for _ = 1, 30 do print(n) end end
        function m.main() txn.map(m.part, table.create(100, 1)) end
        return m",
    );
    for op in [
        eval("for i = 1, 1e5 do print(i) end"),
        eval("print(('é'):rep(1e6)) print('late')"),
        eval("local t = { 1 } for i = 1, 15 do t = { t, t, t, t, t, t } end print(t)"),
        eval("print(table.create(1e6, {}))"),
        call("m.main", json!([])),
    ] {
        let response = db.txn(json!([op, add("n", 1)]));
        assert!(response.status == 200 && response.body.len() < 70_000, "{op}");
        let lines = output(response);
        let [_, .., last] = &lines.as_array().unwrap()[..] else { panic!("{lines} for {op}") };
        assert!(last.as_str().unwrap().contains("the output is cut"), "{last} for {op}");
    }
    let whole = output(db.txn(json!([eval("for i = 1, 1000 do print(i) end")])));
    assert_eq!((&whole[999], &whole[1000]), (&json!("1000"), &Value::Null));
}

#[test]
fn an_open_transaction_gives_each_request_its_lines() {
    let db = Db::new();
    let open = db.begin();
    assert_eq!(
        output(open.ops(json!([fork("f", json!([say("forked")])), say("a")]))),
        json!(["a"])
    );
    assert_eq!(output(open.ops(json!([say("b"), join("f"), join("f")]))), json!(["b", "forked"]));
    assert_eq!(output(open.ops(json!([add("n", 1)]))), Value::Null);
    assert_eq!(output(open.ops(json!([say("c"), fail()]))), json!(["c"]));
}

#[tokio::test]
async fn the_rust_client_gets_output_and_tracebacks() {
    let db = Db::new();
    let client = db.client().await;
    let ops = || Ops::new().eval("return { main = function() print('hi') return 1 end }", ());
    let results = client.run(ops()).await.unwrap().results;
    assert_eq!((results.get::<i64>(0).unwrap(), results.output()), (1, &["hi".into()][..]));
    assert_eq!(client.begin().await.unwrap().run(ops()).await.unwrap().output(), ["hi"]);

    let failing = ops().eval("return { main = function()\nerror('boom') end }", ());
    let Err(Error::Server(error)) = client.run(failing).await else { panic!("it did not fail") };
    assert_eq!(error.output(), ["hi"]);
    assert_eq!(error.traceback(), ["eval:2 in main"]);
}
