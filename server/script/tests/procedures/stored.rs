//! The direct conversions between Luau and stored values agree with those by way of JSON.

use crate::fixture::{Fixture, main_of};

#[test]
fn a_stored_value_comes_back_exactly_at_any_size() {
    let db = Fixture::new();
    let wide: Vec<_> = (0..3000).map(|n| format!(r#""m{n:04}":{n}.0"#)).collect();
    for value in [
        r#"{"":[],"a":{},"ab":[1.0,-0.0,0.5,null],"abc":null,"abcd":{"é":"ü"},"abce":[[],[{}]]}"#,
        r#"[9007199254740993,-9223372036854775808,18446744073709551615,true,false]"#,
        "9007199254740993",
        &format!("{{{}}}", wide.join(",")),
        &format!(r#"{{"long":"{}"}}"#, "x".repeat(70_000)),
    ] {
        db.put("from", value);
        db.run(&main_of("kv.put('to', kv.get('from'))"));
        assert_eq!(db.get("to"), value);
    }
}

#[test]
fn a_scan_gives_only_the_fields_or_the_keys_that_were_asked_for() {
    let db = Fixture::new();
    db.put("a", r#"{"x":1,"y":{"z":2.0},"z":3}"#);
    db.put("b", "[1]");
    db.put("c", &format!(r#"{{"pad":"{}","y":4}}"#, "x".repeat(70_000)));
    db.put("d", "{}");
    let collect = |range: &str, entry: &str| {
        let body = format!(
            "local t = {{}} for k, v in kv.scan({range}) do t[#t + 1] = {entry} end return t"
        );
        db.run(&main_of(&body))
    };
    assert_eq!(
        collect("{ fields = { 'y', 'w', 'y' } }", "v"),
        r#"[{"y":{"z":2.0}},[1],{"y":4},{}]"#
    );
    assert_eq!(
        collect("{ keys_only = true, limit = 2 }", "k .. tostring(v)"),
        r#"["anil","bnil"]"#
    );
    (0..100).for_each(|n| db.put(format!("n{n}"), "1"));
    let nils = collect("{ prefix = 'n', keys_only = true }", "v == nil");
    assert_eq!(nils.matches("true").count(), 100);
}

#[test]
fn a_table_is_stored_by_what_it_holds_and_not_by_its_room() {
    let stored = |code: &str| format!("{code} kv.put('k', t) return kv.get('k')");
    Fixture::new().assert_results(&[
        (&stored("local t = table.create(300000) t[1] = 1"), "[1]"),
        (&stored("local t = table.create(9) t.a = 1"), r#"{"a":1}"#),
        (
            &stored("local t = {} for n = 1, 3000 do t[`{n}`] = n end table.clear(t) t.a = 1"),
            r#"{"a":1}"#,
        ),
        (&stored("local t = { a = 1 } t[2], t[1], t.a = 2, 1, nil"), "[1,2]"),
        (&stored("local t = table.clone(json.array(table.freeze({})))"), "[]"),
    ]);
}
