//! Values on their way into Luau and back.

use proptest::prelude::*;
use tinedb_proto::ErrorCode::{LimitExceeded, ProcedureError};
use tinedb_proto::Value;
use tinedb_stm::Options;

use crate::fixture::{Fixture, assert_error, json, main_of, with_functions};

#[test]
fn changing_one_member_leaves_the_others() {
    let fixture = Fixture::new();
    let document = |n: u8| {
        format!(
            r#"{{"id":9007199254740993,"tags":[],"opts":{{}},"p":0.1234567890123456,"gone":null,"n":{n},
            "floats":[1.0,1,1e18,-0.0,0.0,9007199254740992.0],"one":1.0,"low":-9223372036854775808,
            "high":18446744073709551615,"holes":[null,[null],{{"a":null}},null]}}"#
        )
    };
    fixture.put("doc", &document(1));
    fixture.run(&main_of(
        "local doc = kv.get('doc') doc.n = 2 kv.put('doc', doc) kv.put('copy', table.clone(doc))",
    ));
    assert_eq!(fixture.store.get("doc"), Some(json(&document(2))));
    assert_eq!(fixture.store.get("copy"), Some(json(&document(2))));
}

#[test]
fn what_a_procedure_makes() {
    let fixture = Fixture::new();
    fixture.put("doc", r#"{"list":[1],"price":2.0}"#);
    fixture.assert_results(&[
        ("return { {}, json.array(), json.array({ 1 }), json.null }", "[{},[],[1],null]"),
        ("return { 6 / 2, 2^53, -2^53, 0.5 }", "[3,9007199254740992,-9007199254740992,0.5]"),
        ("return json.null", "null"),
        ("return 1, 2", "1"),
        ("local t = {} t[3] = 'c' t[2] = 'b' t[1] = 'a' return t", r#"["a","b","c"]"#),
        ("local doc = kv.get('doc') table.remove(doc.list) doc.price += 1 return doc", r#"{"list":[],"price":3}"#),
        ("return table.clone(json.array())", "[]"),
        ("local shared = { 1 } return { shared, shared }", "[[1],[1]]"),
        ("return setmetatable({ a = 1 }, { __index = { b = 2 }, __len = error, __iter = error })", r#"{"a":1}"#),
        ("local list = json.array() for i = 1, 200000 do local _ = { i } end return list", "[]"),
    ]);
}

#[test]
fn big_integers_compare_and_print_but_refuse_arithmetic() {
    let fixture = Fixture::new();
    fixture.put("a", "9007199254740993");
    fixture.put("b", "18446744073709551615");
    fixture.assert_results(&[
        ("local a, b = kv.get('a'), kv.get('b') return { a == kv.get('a'), a == b, a < b, b <= a }", "[true,false,true,false]"),
        ("local seen = { [kv.get('a')] = 1 } return seen[kv.get('a')]", "1"),
        ("local a = kv.get('a') return { 'id:' .. a, `{a}`, ('%s'):format(a), typeof(a) }",
         r#"["id:9007199254740993","9007199254740993","9007199254740993","bigint"]"#),
    ]);
    for expression in ["a + 1", "1 - a", "a * a", "a / 2", "a // 2", "a % 2", "a ^ 2", "-a"] {
        assert_error(
            &fixture.fail(&main_of(&format!("local a = kv.get('a') return {expression}"))),
            ProcedureError,
            "m:1: arithmetic on an integer beyond 2^53",
        );
    }
    fixture.assert_errors(
        ProcedureError,
        &[
            ("return math.floor(kv.get('a'))", "bigint"),
            ("return ('%d'):format(kv.get('a'))", "bigint"),
        ],
    );
}

#[test]
fn a_missing_key_in_a_list_is_a_gap() {
    let fixture = Fixture::new();
    fixture.put("a", "1");
    fixture.put("b", "2");
    let error = fixture.fail(&main_of("return { kv.get('a'), kv.get('missing'), kv.get('b') }"));
    assert_error(&error, ProcedureError, "m:1: result[2] is nil, a gap");
    assert_error(&error, ProcedureError, "json.null");
}

#[test]
fn a_table_keyed_by_ids_is_told_to_use_string_keys() {
    let fixture = Fixture::new();
    fixture.put("id", "9007199254740993");
    for (table, may_be_an_array) in [
        ("{ [1042] = 7 }", false),
        ("{ [1042] = 7, [77] = 1 }", false),
        ("{ [0] = 7 }", false),
        ("{ [-3] = 7 }", false),
        ("{ [1.5] = 7 }", false),
        ("{ total = 7, [1042] = 7 }", false),
        ("{ [kv.get('id')] = 7 }", false),
        ("{ 1, total = 7 }", false),
        ("{ [2] = 7 }", true),
        ("{ [1] = 1, [1042] = 7 }", true),
    ] {
        for body in [format!("return {table}"), format!("kv.put('k', {{ counts = {table} }})")] {
            let error = fixture.fail(&main_of(&body));
            assert_error(&error, ProcedureError, "use string keys");
            assert_eq!(error.message.contains("gap"), may_be_an_array, "{error}");
        }
    }
}

#[test]
fn errors_name_the_path() {
    Fixture::new().assert_errors(
        ProcedureError,
        &[
            ("return { a = { nil, 2 } }", "result.a[1] is nil"),
            ("return { [1] = 1, [1000000] = 2 }", "result[2] is nil"),
            ("kv.put('k', { ['a b'] = { 1, x = 2 } })", "m:1: value[\"a b\"] has mixed keys"),
            ("local list = json.array() list.x = 1 return list", "result has mixed keys"),
            ("return { { [0] = 1 } }", "result[1] has the number 0 as a key"),
            ("return { [true] = 1 }", "a boolean as a key"),
            (r"return { ['\xff'] = 1 }", "not UTF-8 as a key"),
            (r"return { s = '\xff' }", "result.s is a string that is not UTF-8"),
            ("return { n = { 0/0 } }", "result.n[1] is NaN"),
            ("return -math.huge", "result is -inf"),
            ("return { f = M.main }", "result.f is a function"),
            ("return buffer.create(1)", "result is a buffer"),
            ("txn.fork(M.main, 1, { M.main })", "arguments[2][1] is a function"),
            ("json.array(1)", "must be a table"),
            ("json.array(math)", "named members"),
        ],
    );
}

#[test]
fn a_cycle_or_a_bottomless_table_writes_nothing() {
    let fixture = Fixture::new();
    let nest = |levels| {
        format!("kv.put('k', 1) local t = {{}} for i = 2, {levels} do t = {{ t }} end return t")
    };
    fixture.assert_errors(
        ProcedureError,
        &[(
            "kv.put('k', 1) local t = { a = {} } t.a.b = t return t",
            "result.a.b is a table that contains itself",
        )],
    );
    fixture.assert_errors(LimitExceeded, &[(&nest(50_000), "64 levels"), (&nest(65), "64 levels")]);
    assert_eq!(fixture.get("k"), "null");
    fixture.run(&main_of(&nest(64)));
}

#[test]
fn shared_tables_cannot_expand_without_bound() {
    let doubled = "local t = { 1 } for i = 1, 60 do t = { t, t } end";
    Fixture::new().assert_errors(
        LimitExceeded,
        &[
            (&format!("{doubled} return t"), "--max-reply-size"),
            (&format!("{doubled} kv.put('k', t)"), "--max-value-size"),
            (&format!("{doubled} txn.fork(M.main, t)"), "--max-value-size"),
            ("return table.create(100000, table.create(100000, 1))", "--max-reply-size"),
            ("kv.put('k', table.create(1000, ('x'):rep(1e6)))", "--max-value-size"),
            // The deep table is converted near the top, and met again further down.
            (
                "local deep = { ('x'):rep(2000) } for i = 1, 40 do deep = { deep } end
          local far = deep for i = 1, 40 do far = { far } end return { deep, far }",
                "64 levels",
            ),
        ],
    );
}

#[test]
fn the_size_limit_is_that_of_the_operations() {
    let fixture = Fixture::with(1, |config| config.limits.value_bytes = 12);
    fixture.assert_results(&[
        ("kv.put('k', { 1234, 56789 })", "null"),
        ("kv.put('k', { a = { 1, 22 } })", "null"),
    ]);
    fixture.assert_errors(LimitExceeded, &[("kv.put('k', { 12345, 56789 })", "12 bytes")]);
}

fn any_value() -> impl Strategy<Value = Value> {
    let near_the_edge = (-2..=2_i64, any::<bool>())
        .prop_map(|(offset, negative)| ((1 << 53) + offset) * if negative { -1 } else { 1 });
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::Bool),
        prop_oneof![-3..3_i64, any::<i64>(), near_the_edge.clone()].prop_map(Value::Int),
        any::<u64>().prop_map(Value::from),
        prop_oneof![-3..3_i64, near_the_edge].prop_map(|integer| Value::Float(integer as f64)),
        any::<f64>().prop_filter("finite", |number| number.is_finite()).prop_map(Value::Float),
        "(?s).{0,30}".prop_map(Value::from),
    ];
    leaf.prop_recursive(5, 60, 6, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..6).prop_map(Value::from),
            prop::collection::vec(("(?s)[12a]|.{0,4}", inner), 0..6).prop_map(Value::object),
        ]
    })
}

#[test]
fn any_value_survives_arguments_the_store_futures_and_errors() {
    let fixture = Fixture::new();
    let source = with_functions(
        "function M.echo(value) return value end function M.abort(value) txn.abort(value) end",
        "kv.put('k', (...))
         local echoed = txn.fork(M.echo, kv.get('k')):join()
         local _, failure = txn.try(function() txn.fork(M.abort, echoed):join() end)
         return failure.value",
    );
    let config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    proptest!(config, |(member in any_value())| {
        let document = Value::object([("member", member)]);
        let result = fixture.call(&Options::new(), &source, std::slice::from_ref(&document)).unwrap().value;
        prop_assert_eq!(&result, &document);
        prop_assert_eq!(fixture.store.get("k"), Some(document));
    });
}

/// A Luau expression, with the JSON that it stands for if there is any.
fn any_expression() -> impl Strategy<Value = (String, Option<Value>)> {
    let fixed =
        |source: &str, json_text: Option<&str>| Just((source.to_owned(), json_text.map(json)));
    let leaf = prop_oneof![
        8 => any::<i32>().prop_map(|number| (number.to_string(), Some(Value::Int(number.into())))),
        8 => "[a-zł]{0,4}".prop_map(|text| (format!("'{text}'"), Some(text.into()))),
        2 => fixed("json.null", Some("null")),
        2 => fixed("json.array()", Some("[]")),
        1 => prop::sample::select(&["0/0", "math.huge", "type", "'\\xff'", "buffer.create(1)", "{ [true] = 1 }"][..])
            .prop_map(|source| (source.to_owned(), None)),
    ];
    leaf.prop_recursive(4, 30, 4, |inner| {
        let items = prop::collection::vec(inner.clone(), 0..4);
        let members = prop::collection::btree_map("[a-c]", inner, 0..2);
        (items, members, prop::bool::weighted(0.05)).prop_map(|(items, members, has_gap)| {
            let mut parts: Vec<_> = items.iter().map(|(source, _)| source.clone()).collect();
            parts.extend(members.iter().map(|(name, (source, _))| format!("{name} = {source}")));
            parts.extend(has_gap.then(|| format!("[{}] = 1", items.len() + 2)));
            let value = match (items.is_empty(), members.is_empty(), has_gap) {
                (true, _, false) => {
                    let members =
                        members.into_iter().map(|(name, (_, value))| Some((name, value?)));
                    members.collect::<Option<Vec<_>>>().map(Value::object)
                }
                (false, true, false) => items.into_iter().map(|(_, value)| value).collect(),
                _ => None,
            };
            (format!("{{ {} }}", parts.join(", ")), value)
        })
    })
}

#[test]
fn any_table_is_stored_as_its_json_or_refused() {
    let fixture = Fixture::with(1, |_| {});
    let config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    proptest!(config, |((source, expected) in any_expression())| {
        let body = main_of(&format!("kv.put('k', {{ {source} }})"));
        let stored = match fixture.call(&Options::new(), &body, &[]) {
            Ok(_) => fixture.store.get("k"),
            Err(error) => {
                prop_assert!(error.message.contains("[1]"), "{} names no path", error);
                None
            }
        };
        prop_assert_eq!(stored, expected.map(|value| vec![value].into()));
    });
}
