//! A loop that does not name its keys takes numbers in batches, which no procedure may be able to tell.

use tinedb_proto::ErrorCode::{ProcedureError, Timeout};
use tinedb_stm::Options;

use crate::fixture::{Fixture, assert_error, json, main_of, with_functions, within};

/// Numbers under `n:`, with a long gap of deleted keys. Under `m:` other values come between them.
fn stocked() -> Fixture {
    let fixture = Fixture::new();
    let others = ["false", "\"text\"", "[1.0]", "{}", "9007199254740993", "-0.5", "2.0"];
    let fill = |txn: &mut tinedb_stm::Txn<_>| {
        for index in 0..3000_usize {
            let number = json(&index.to_string());
            let other = (index % 100 == 99).then(|| json(others[index / 100 % others.len()]));
            txn.put(format!("m:{index:04}"), other.unwrap_or_else(|| number.clone()))?;
            txn.put(format!("n:{index:04}"), number)?;
        }
        Ok(())
    };
    fixture.store.transact(fill).unwrap();
    fixture
}

#[test]
fn a_loop_without_keys_gives_what_one_with_keys_gives() {
    let fixture = stocked();
    // The old snapshot keeps the deleted keys in the tree.
    let _old = fixture.store.begin(&Options::new());
    let delete = |txn: &mut tinedb_stm::Txn<_>| {
        (700..2000).try_for_each(|index| txn.delete(format!("n:{index:04}")))
    };
    fixture.store.transact(delete).unwrap();

    for (range, body, count) in [
        ("{ prefix = 'n:' }", "", 1700),
        ("{ prefix = 'n:', reverse = true }", "", 1700),
        ("{ prefix = 'm:' }", "", 3000),
        ("{ prefix = 'm:', reverse = true, ['end'] = 'm:2950' }", "", 2950),
        ("{ prefix = 'n:', limit = 0 }", "", 0),
        ("{ prefix = 'n:', limit = 8 }", "", 8),
        ("{ prefix = 'n:', limit = 1234 }", "", 1234),
        ("{ start = 'n:0700', ['end'] = 'n:2000' }", "", 0),
        ("{ prefix = 'none' }", "", 0),
        ("{ prefix = 'n:' }", "if v == 20 then break end", 20),
        ("{ prefix = 'n:' }", "if v % 2 == 0 then continue end", 850),
        ("{ prefix = 'n:' }", "(function() v = -v end)()", 1700),
        (
            "{ prefix = 'n:', limit = 3 }",
            "for key, w in kv.scan({ limit = 20 }) do USE v += w end",
            3,
        ),
    ] {
        let code = format!(
            "local getters, seen = {{}}, json.array()
            for key, v in kv.scan({range}) do USE {body} table.insert(getters, function() return v end) end
            for i, get in getters do seen[i] = get() end return seen"
        );
        let run = |usage, read_only| {
            let (options, source) =
                (Options::new().read_only(read_only), code.replace("USE", usage));
            fixture.call(&options, &main_of(&source), &[]).unwrap().value
        };
        let expected = run("assert(#key == 6);", false);
        assert_eq!(expected.as_array().unwrap().len(), count, "{range} {body}");
        assert_eq!([run("", true), run("", false)], [expected.clone(), expected]);
    }
}

#[test]
fn a_loop_that_may_write_sees_its_writes_ahead() {
    stocked().assert_results(&[(
        "local seen = {} for _, v in kv.scan({ prefix = 'n:', limit = 3 }) do
            table.insert(seen, v) kv.delete('n:0001') kv.put('n:0002', 'new')
        end return seen",
        r#"[0,"new",3]"#,
    )]);
}

/// Each body disturbs the scan now and then, at steps that fall anywhere in a batch.
#[test]
fn a_batch_does_not_hide_what_the_loop_does_to_its_scan() {
    let functions = "function M.put(key, value) kv.put(key, value) end";
    for action in [
        "kv.put(ahead, -step)",
        "kv.delete(ahead)",
        "kv.add(ahead, 7)",
        "kv.put(ahead .. 'x', step) kv.put(here .. 'x', step)",
        "kv.put('elsewhere', kv.get(ahead) or 0)",
        "txn.fork(M.put, ahead, -step)",
        "txn.fork(M.put, ahead, -step):join()",
        "txn.map(M.put, { ahead }, 'text')",
        "txn.try(function() kv.put(ahead, 1) if step % 2 == 0 then error('undone') end end)",
        "table.insert(seen, { scan() })",
        "local n = 0 for key, w in scan do USE table.insert(seen, w) n += 1 if n == 70 then break end end",
        "txn.try(function() local n = 0 for key, w in scan do USE n += 1 assert(n < 50) end end)",
        "for key, w in kv.scan({ prefix = 'n:', limit = 99 }) do USE v += w end",
        "break",
    ] {
        for reverse in [false, true] {
            let code = format!(
                "local scan, seen, step = kv.scan({{ prefix = 'n:', reverse = {reverse}, limit = 2500 }}), {{}}, 0
                for round = 1, 3 do for key: string, v: any in scan do USE step += 1
                    if step % 397 == 0 and type(v) == 'number' then
                        local here, ahead = string.format('n:%04d', v), string.format('n:%04d', v + if {reverse} then -2 else 2)
                        {action}
                    end
                    table.insert(seen, v)
                end end return seen"
            );
            let [plain, batched] = ["local _ = key", ""].map(|usage| {
                stocked().run(&with_functions(functions, &code.replace("USE", usage)))
            });
            assert!(plain == batched && plain.len() > 3000, "{action}, reverse {reverse}");
        }
    }
}

#[test]
fn loops_over_other_things_run_as_they_are_written() {
    stocked().assert_results(&[
        ("local n = 0 for _, v in { 1, 0/0, 3 } do n += 1 end return n", "3"),
        ("local n = 0 for _, v in next, { 1, 2, 3 }, 1 do n += v end return n", "5"),
        ("local n = 0 for _, v in setmetatable({}, { __iter = function() return next, { 4 } end }) do n += v end return n", "4"),
        ("local n = 0 for _, v in { 1, 2, 3 } do if v == 2 then continue end repeat n += v until true end return n", "4"),
        ("local n = '' if true then for _, v in { 1, 2 } do n = n .. if v > 1 then 'b' else 'a' end n ..= 'c' end return n", r#""abc""#),
        ("for _, v in { 1, 2 } do for _, w in { 3, 4 } do if w == 4 then return v * w end end end", "4"),
    ]);
    let nested = format!(
        "local sum = 0 {} sum += v {} return sum",
        "for _, v in { 1 } do ".repeat(40),
        "end ".repeat(40)
    );
    stocked().assert_results(&[(&nested, "1")]);
    assert_error(&stocked().fail(&main_of("__scan_refill(pairs, {})")), ProcedureError, "a scan");
}

#[test]
fn an_if_expression_never_moves_the_end_of_a_loop() {
    let fixture = stocked();
    let ones = [
        "if v > 50 then 1 else if v > 10 then 1 else 1",
        "if v > 50 then if v > 99 then 1 else 1 else 1",
        "1 ^ if v > 1 then 2 else 3",
        "#('' .. if v > 1 then 'a' else 'b')",
        "if 0 < if v > 1 then 2 else 3 then 1 else 0",
    ];
    let places = [
        "repeat LOOP until true",
        "repeat do LOOP end until true",
        "repeat repeat LOOP until true until true",
        "repeat if n == 0 then LOOP else n = -1 end until true",
        "for _, w in { 1 } do repeat LOOP until true end",
    ];
    for (one, place) in ones.iter().flat_map(|one| places.map(|place| (one, place))) {
        let count = format!("for _, v in kv.scan({{ prefix = 'n:' }}) do n += {one} end");
        let body = format!("local n = 0 {} return n", place.replace("LOOP", &count));
        fixture.assert_results(&[(&body, "3000")]);
    }
}

#[test]
fn a_write_to_a_key_that_a_batch_gave_is_a_conflict() {
    let fixture = stocked();
    let source = main_of(
        "local sum = 0 for _, v in kv.scan({ prefix = 'n:' }) do sum += v end kv.put('sum', sum)",
    );
    let module = fixture.runtime.compile("m", &source).unwrap();
    for key in ["n:0040", "n:1500x", "n:2999", "n:3"] {
        let mut txn = fixture.store.begin(&Options::new());
        fixture.runtime.call(&mut txn, &fixture.context, &module, "main", &[]).unwrap();
        fixture.put(key, "1");
        assert!(matches!(txn.commit(), Err(tinedb_stm::Error::Conflict)), "{key}");
    }
}

#[test]
fn errors_keep_their_lines_and_a_time_limit_holds() {
    let (fixture, read_only) = (stocked(), Options::new().read_only(true));
    let source = main_of("for _,\nv in\nkv.scan({ prefix = 'n:' })\ndo\nlocal x = v.x end");
    assert_error(&fixture.call(&read_only, &source, &[]).unwrap_err(), ProcedureError, "m:5:");
    assert_error(&fixture.fail(&main_of("for _, v in\nkv.scan(5) do end")), ProcedureError, "m:2:");

    let endless = main_of("while true do for _, v in kv.scan({ prefix = 'n:' }) do end end");
    let error = fixture.call(&within(200).read_only(true), &endless, &[]).unwrap_err();
    assert_eq!(error.code, Timeout);
}

#[test]
fn a_long_scan_makes_no_garbage_for_each_number() {
    let fixture = Fixture::with(1, |config| config.limits.procedure_memory_bytes = 4 << 20);
    let fill = |txn: &mut tinedb_stm::Txn<_>| {
        (0..20_000).try_for_each(|n| txn.put(format!("{n}"), 1.into()))
    };
    fixture.store.transact(fill).unwrap();
    let source = main_of(
        "local held, sum = string.rep('x', 3 * 2^20), 0
        for round = 1, 30 do for _, v in kv.scan() do sum += v end end return { sum, #held }",
    );
    let committed = fixture.call(&Options::new().read_only(true), &source, &[]).unwrap();
    assert_eq!(committed.value, json("[600000, 3145728]"));
}
