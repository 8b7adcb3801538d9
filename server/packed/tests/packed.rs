//! Whatever is packed comes back exactly, by every route.

use std::collections::BTreeMap;

use proptest::prelude::*;
use tinedb_packed::encoding::Decoder;
use tinedb_packed::{Builder, Fields, Node, Packed, Picker, View};
use tinedb_proto::{ErrorCode, Limits, Text, Value};

fn names() -> impl Strategy<Value = String> {
    prop_oneof![8 => "[a-d]{0,2}", 2 => any::<String>(), 1 => "n{120,140}"]
}

fn values() -> impl Strategy<Value = Value> {
    let edges = [i64::MIN, -(1 << 62) - 1, -(1 << 62), -1, 0, 127, 128, (1 << 62) - 1, 1 << 62];
    let scalar = prop_oneof![
        4 => Just(Value::Null),
        2 => any::<bool>().prop_map(Value::from),
        2 => any::<i64>().prop_map(Value::from),
        2 => any::<u64>().prop_map(Value::from),
        4 => prop::sample::select(edges.to_vec()).prop_map(Value::from),
        2 => any::<f64>().prop_map(Value::Float),
        2 => prop::sample::select(vec![0.0, -0.0, 1.0]).prop_map(Value::Float),
        4 => any::<String>().prop_map(Value::from),
        // Around each length at which the form changes.
        2 => (prop::sample::select(vec![111, 127, 1024, 32_760, 65_520]), 0..16_usize)
            .prop_map(|(length, more)| "x".repeat(length + more).into()),
    ];
    scalar.prop_recursive(4, 48, 6, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..5).prop_map(Value::from),
            prop::collection::vec((names(), inner), 0..6).prop_map(Value::object),
        ]
    })
}

/// RFC 7396 as it is written.
fn merged(target: &Value, patch: &Value) -> Value {
    let Value::Object(patch) = patch else { return patch.clone() };
    let mut members: BTreeMap<Text, Value> = match target {
        Value::Object(members) => members.iter().cloned().collect(),
        _ => BTreeMap::new(),
    };
    for (name, change) in patch {
        let old = members.remove(name).unwrap_or_default();
        if !change.is_null() {
            members.insert(name.clone(), merged(&old, change));
        }
    }
    Value::object(members)
}

fn nested(levels: usize) -> Value {
    (0..levels).fold(Value::Null, |inner, _| vec![inner].into())
}

fn stored(packed: &Packed) -> Option<Packed> {
    let mut bytes = Vec::new();
    packed.encode(&mut bytes).then(|| Packed::decode(&mut &bytes[..]))?
}

proptest! {
    #[test]
    fn a_value_comes_back_whether_or_not_its_shape_is_shared(
        value in values(),
        deadline in any::<Option<u64>>(),
    ) {
        let first = Packed::from(&value);
        for _ in 0..6 {
            let packed = Packed::from(&value).with_deadline(deadline);
            prop_assert_eq!((packed.to_value(), packed.deadline()), (value.clone(), deadline));
            prop_assert_eq!(stored(&packed), Some(packed.clone()));
            prop_assert_eq!(&packed.relocated(Value::clone), &packed);
            prop_assert_eq!(packed == first, deadline.is_none());
            prop_assert_eq!(&packed.with_deadline(None), &first);
        }
    }

    #[test]
    fn packed_values_are_equal_when_the_values_are(left in values(), right in values()) {
        prop_assert_eq!(Packed::from(&left) == Packed::from(&right), left == right);
    }

    #[test]
    fn a_patch_follows_the_rfc_and_keeps_the_deadline(target in values(), patch in values()) {
        let mut limits = Limits::default();
        limits.value_bytes = usize::MAX;
        let patched = Packed::from(&target).with_deadline(Some(7)).patched(&patch, &limits).unwrap();
        prop_assert_eq!(patched, Packed::from(merged(&target, &patch)).with_deadline(Some(7)));
    }

    #[test]
    fn fields_select_members(value in values(), names in prop::collection::vec(names(), 0..8)) {
        let expected = match &value {
            Value::Object(members) => Value::object(
                members.iter().filter(|(name, _)| names.iter().any(|it| **it == **name)).cloned(),
            ),
            other => other.clone(),
        };
        prop_assert_eq!(Packed::from(&value).project(&names.iter().collect::<Fields>()), expected);
    }

    #[test]
    fn a_picker_finds_the_fields_whatever_it_met_before(
        common in prop::collection::vec((names(), values()), 0..8),
        extras in prop::collection::vec(prop::collection::vec((names(), values()), 0..2), 1..6),
        wanted in prop::collection::vec(names(), 0..8),
    ) {
        let fields: Fields = wanted.iter().collect();
        let mut picker = Picker::new(fields.clone());
        for extra in extras {
            let packed = Packed::from(Value::object(common.iter().cloned().chain(extra)));
            let View::Node(Node::Object(members)) = packed.view() else { continue };
            let named = |(place, member): (usize, Node)| (&fields.names()[place], member.to_value());
            prop_assert_eq!(Value::object(picker.pick(members).map(named)), packed.project(&fields));
        }
    }

    #[test]
    fn a_list_of_names_stands_for_the_names(members in prop::collection::vec((names(), values()), 0..6)) {
        let packed = Packed::from(Value::object(members.clone()));
        let View::Node(Node::Object(own)) = packed.view() else { return Ok(()) };
        let fields: Fields = members.iter().map(|(name, _)| name).collect();
        prop_assert_eq!(own.name_list(), fields.name_list());
        let rebuilt = Builder::build(|builder| {
            builder.begin_listed_object(own.len(), fields.name_list())?;
            own.values().try_for_each(|member| builder.node(member))?;
            builder.end()
        });
        prop_assert_eq!(rebuilt.ok(), Some(packed));
    }

    #[test]
    fn any_stored_bytes_are_refused_or_are_a_value(
        bytes in prop::collection::vec(prop_oneof![0..=10_u8, any::<u8>()], 0..64),
    ) {
        if let Some(Some(packed)) = Decoder(&bytes).value_or_absent() {
            prop_assert_eq!(stored(&packed), Some(packed));
        }
    }
}

#[test]
fn the_encoder_and_the_decoder_agree_on_depth() {
    for levels in [64, 65, 512] {
        assert_eq!(stored(&nested(levels).into()).unwrap().to_value(), nested(levels));
    }
    assert!(!Packed::from(nested(513)).encode(&mut Vec::new()));
    assert_eq!(Decoder(&[8, 1].repeat(1_000_000)).value_or_absent(), None);
}

#[test]
fn a_common_shape_leaves_its_documents() {
    let document = Value::object([("a rather long name", 1.into()), ("and another", 2.into())]);
    let sizes: Vec<_> = (0..8).map(|_| Packed::from(&document).heap_bytes()).collect();
    assert_eq!((sizes[0], sizes[7]), (46, 22));
    assert_eq!(Packed::from(1 << 40).heap_bytes(), 0);
}

#[test]
fn many_objects_with_different_names_come_back() {
    let value: Value =
        (0..200).map(|n| Value::object([(format!("n{}", n % 50), n.into())])).collect();
    let packed = Packed::from(&value);
    assert!(matches!(packed.view(), View::Node(_)));
    assert_eq!(packed.to_value(), value);
}

#[test]
fn a_name_that_repeats_counts_each_time_so_unpacking_is_bounded() {
    let item = Value::object([("n".repeat(1000), 1.into())]);
    assert!(matches!(Packed::from(Value::from(vec![item; 100])).view(), View::Large(_)));
}

#[test]
fn a_patch_cannot_grow_a_value_past_the_limit() {
    let mut limits = Limits::default();
    let (target, patch) = (Value::object([("a", 1.into())]), Value::object([("b", 2.into())]));
    limits.value_bytes = r#"{"a":1,"b":2}"#.len();
    Packed::from(&target).patched(&patch, &limits).unwrap();
    limits.value_bytes -= 1;
    let error = Packed::from(&target).patched(&patch, &limits).unwrap_err();
    assert_eq!(error.code, ErrorCode::LimitExceeded);
}
