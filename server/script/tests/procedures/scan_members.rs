//! A loop that only names members of its documents gets just those, in one table, and cannot tell.

use tinedb_proto::ErrorCode::ProcedureError;
use tinedb_proto::Value;
use tinedb_stm::Txn;

use crate::fixture::{Fixture, assert_error, json, main_of};

/// Under `d:` are documents of several shapes, with other values among them.
fn stocked() -> Fixture {
    let fixture = Fixture::new();
    let value = |n: usize| match n % 23 {
        0 => format!(r#"{{"a":{n},"at":"text {n}","b":{{"c":[{n}.0]}},"z":null}}"#),
        1 | 2 => format!(r#"{{"a":{n}.5,"z":false}}"#),
        3 => format!(r#"{{"A":"{}","a":9007199254740993,"b":{{}}}}"#, "x".repeat(n)),
        4 => "{}".to_owned(),
        5 => format!("[{n}]"),
        6 => format!(r#"{{"a{n}":1,"b":{{"c":{n}}}}}"#),
        7 if n.is_multiple_of(10) => format!(r#"{{"a":1,"pad":"{}"}}"#, "x".repeat(70_000)),
        8 => r#""a string""#.to_owned(),
        _ => format!(r#"{{"A":-{n},"a":{n},"at":true,"z":{n}}}"#),
    };
    let fill = |txn: &mut Txn<Value>| {
        (1..1500).try_for_each(|n| txn.put(format!("d:{n:04}"), json(&value(n))))
    };
    fixture.store.transact(fill).unwrap();
    fixture
}

#[test]
fn a_loop_gives_the_same_with_and_without_batches() {
    let many: String = (0..20).map(|n| format!("v.a{n}, ")).collect();
    let fixture = stocked();
    for body in [
        "see(v.a)",
        "see(v.z, v.at, v.b, v.absent, v.a)",
        "see(v.b and v.b.c, `{v.a}`, v.len ~= nil)",
        "see(v.a) if not v.len then v.a, v.z, v.new = nil, v.new, 5 end see(v.a, v.z, v.new)",
        "if v.z then continue end see(v.a) if #seen == 100 then break end",
        "see(v.at, #string.rep('x', 3000 + #seen))",
        "see(v.a) if #seen % 300 == 0 then kv.put('d:1400', { a = #seen }) end",
        "if #seen % 500 == 99 then for key, w in kv.scan({ limit = 99 }) do USE see(w.a) end end see(v.a)",
        "if #seen == 200 then for key, w in scan do USE see(w.a) if #seen == 400 then break end end end see(v.a)",
        &format!("see({many} v.a)"),
        // Each of these can tell one table from another, or see other members.
        "see(v.a, v)",
        "see(v.a, v['z'])",
        "see(v.a) local w = v see(w.z)",
        "see(v.a) table.insert(later, function() return v.a end)",
        "see(v.a) v = { a = 1 } see(v.a)",
        "see(v.a, if v.len then v..'!' else 0)",
    ] {
        for range in ["", "reverse = true, limit = 1234", "fields = { 'a', 'b', 'other' }"] {
            let code = format!(
                "kv.delete('d:1400')
                local scan, seen, later = kv.scan({{ prefix = 'd:', {range} }}), {{}}, {{}}
                local function see(...)
                  local values = table.pack(...)
                  for i = 1, values.n do if values[i] == nil then values[i] = 'nil' end end
                  values.n = nil
                  table.insert(seen, values)
                end
                for key, v in scan do USE {body} end
                for _, get in later do see(get()) end
                return seen"
            );
            let [plain, batched] = ["local _ = key", ""]
                .map(|usage| fixture.run(&main_of(&code.replace("USE", usage))));
            assert!(plain == batched && plain.len() > 400, "{body} over {range}");
        }
    }
}

#[test]
fn loops_over_other_things_keep_their_values() {
    Fixture::new().assert_results(&[
        (
            "local t = { { a = 1 }, { a = 2 } } for _, v in t do v.a += 1 end return t",
            r#"[{"a":2},{"a":3}]"#,
        ),
        (
            "local meta = { __index = function() return 4 end, __eq = error }
             for _, v in { setmetatable({}, meta) } do return v.a end",
            "4",
        ),
    ]);
}

#[test]
fn a_value_that_has_no_members_fails_on_its_line() {
    let fixture = stocked();
    fixture.put("d:1000", "5");
    let error = fixture.fail(&main_of("for _, v in kv.scan() do\nlocal a = v.a\nend"));
    assert_error(&error, ProcedureError, "m:2: attempt to index number with 'a'");
}

#[test]
fn such_a_loop_makes_no_garbage_for_each_document() {
    let fixture = Fixture::with(1, |config| config.limits.procedure_memory_bytes = 4 << 20);
    let document = json(r#"{"n":1,"tags":["a","b"],"text":"unread"}"#);
    let fill = |txn: &mut Txn<Value>| {
        (0..30_000).try_for_each(|n| txn.put(format!("{n}"), document.clone()))
    };
    fixture.store.transact(fill).unwrap();
    fixture.assert_results(&[(
        "local held, sum = string.rep('x', 3 * 2^20), 0
        for round = 1, 3 do for _, v in kv.scan() do sum += v.n end end return { sum, #held }",
        "[90000,3145728]",
    )]);
}

#[test]
fn a_procedure_that_asks_for_batches_itself_harms_nothing() {
    let refill = |arguments: &str| {
        format!(
            "local f = __scan_values(kv.scan()) for _ = 1, 17 do f() end
             local _, batch = __scan_refill(f, {arguments}) return batch.at"
        )
    };
    let fixture = stocked();
    fixture.assert_results(&[
        (&refill("table.freeze(table.create(2000, 1)), 'a'"), "0"),
        (&refill("{ 1 }, 'z', 'a', 'z', ''"), "0"),
        (&refill("{}, unpack(table.create(100, 'a'))"), "0"),
    ]);
    fixture
        .assert_errors(ProcedureError, &[(&refill("{}, 5"), "a member's name must be a string")]);
}
