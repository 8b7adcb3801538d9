//! Documents whose names recur are copied from templates, which no procedure may be able to tell.

use std::thread;

use proptest::prelude::*;
use tinedb_proto::ErrorCode::ProcedureError;
use tinedb_proto::Value;

use crate::fixture::{Fixture, main_of};

/// Enough reads of `document` for its names to have a template.
const WARM: &str = "for _ = 1, 4 do kv.get('document') end local t = kv.get('document')";

fn on_a_new_vm<R: Send>(body: impl FnOnce() -> R + Send) -> R {
    thread::scope(|scope| scope.spawn(body).join().unwrap())
}

fn numbered(names: impl IntoIterator<Item = String>) -> String {
    Value::object(names.into_iter().zip((0..).map(Value::Int))).to_string()
}

#[test]
fn the_order_of_members_is_the_same_in_every_read() {
    let db = Fixture::with(1, |_| {});
    let source = main_of(
        "local function order(t)
           local names = {} for name in t do table.insert(names, name) end
           t.added, t[1] = 1, 1
           for name in t do table.insert(names, name) end
           return table.concat(names, ' ')
         end
         local function some() return select(2, kv.scan({ fields = { 'a', 'b', 'cc' } })()) end
         local whole, part = order(json.decode(json.encode(kv.get('document')))), order(some())
         for _ = 1, 5 do assert(order(kv.get('document')) == whole and order(some()) == part) end",
    );
    let config = ProptestConfig { failure_persistence: None, cases: 64, ..Default::default() };
    proptest!(config, |(names in prop::collection::btree_set("[a-c]{1,2}|[a-z]{0,9}", 0..70))| {
        db.put("document", &numbered(names));
        on_a_new_vm(|| db.run(&source));
    });
}

#[test]
fn a_changed_document_is_stored_as_its_json() {
    let db = Fixture::with(1, |_| {});
    let name =
        || prop::sample::select(&["a", "b", "c", "long", "longer", "longest", "__index"][..]);
    let change = prop_oneof![
        4 => name().prop_map(|name| format!("t.{name} = nil")),
        4 => name().prop_map(|name| format!("t.{name} = '{name}'")),
        1 => Just("table.clear(t)".to_owned()),
        1 => Just("t = table.clone(t)".to_owned()),
        1 => Just("t = { inner = t, other = kv.get('document') }".to_owned()),
        1 => Just("for i = 1, 40 do local _ = string.rep('x', 50000 + i) end".to_owned()),
    ];
    let config = ProptestConfig { failure_persistence: None, ..Default::default() };
    proptest!(config, |(
        names in prop::collection::btree_set(name(), 1..6),
        changes in prop::collection::vec(change, 0..5),
    )| {
        db.put("document", &numbered(names.into_iter().map(str::to_owned)));
        let body = format!("{WARM} {} kv.put('changed', t) return t", changes.join(" "));
        prop_assert_eq!(db.run(&main_of(&body)), db.get("changed"));
    });
}

#[test]
fn a_copy_keeps_floats_and_refuses_what_json_cannot_hold() {
    let db = Fixture::new();
    db.put("document", r#"{"a":1.0,"b":2,"c":[],"d":{"e":3.0}}"#);
    let stored = |change| format!("{WARM} {change} kv.put('k', t) return kv.get('k')");
    db.assert_results(&[
        (&stored(""), r#"{"a":1.0,"b":2,"c":[],"d":{"e":3.0}}"#),
        (&stored("t.a += 1 t.d.e = nil"), r#"{"a":2,"b":2,"c":[],"d":{}}"#),
        (&stored("table.clear(t) json.array(t)"), "[]"),
        (&stored("table.clear(t) t[1] = 5"), "[5]"),
        (&format!("{WARM} setmetatable({{}}, t) return getmetatable(t) == nil"), "true"),
    ]);
    db.assert_errors(
        ProcedureError,
        &[
            (&stored("t[1] = 1"), "value"),
            (&stored("t.b = t"), "value.b"),
            (&stored("t.b = 0/0"), "value.b"),
        ],
    );
}

#[test]
fn a_document_can_be_a_metatable() {
    let db = Fixture::new();
    db.put("document", r#"{"__index":{"x":7},"y":1}"#);
    db.assert_results(&[(&format!("{WARM} return setmetatable({{}}, t).x"), "7")]);
}

#[test]
fn documents_outlive_their_templates() {
    let source = main_of(
        "local kept = {}
         for shape = 1, 900 do
           kv.put('document', { [`a{shape}`] = `text {shape}`, b = { [`c{shape}`] = shape } })
           for _ = 1, 4 do kept[shape] = kv.get('document') end
           local _ = string.rep('x', 5000 + shape)
         end
         for shape, document in kept do
           kv.put('copy', document)
           local expected = `\\{\"a{shape}\":\"text {shape}\",\"b\":\\{\"c{shape}\":{shape}}}`
           assert(json.encode(kv.get('copy')) == expected, expected)
         end
         return #kept",
    );
    assert_eq!(Fixture::new().run(&source), "900");
}

#[test]
fn a_document_that_is_both_wide_and_deep_comes_back_exactly() {
    let db = Fixture::new();
    let members: String = (0..63).map(|n| format!(r#""m{n:02}":{n}.0,"#)).collect();
    let document = format!("{}1{}", format!(r#"{{{members}"z":"#).repeat(60), "}".repeat(60));
    db.put("document", &document);
    on_a_new_vm(|| db.run(&main_of(&format!("{WARM} kv.put('copy', t)"))));
    assert_eq!(db.get("copy"), document);
}
