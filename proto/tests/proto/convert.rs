use std::collections::BTreeMap;

use proptest::prelude::*;
use serde::{Deserialize, Serialize};
use tinedb_proto::{ErrorCode, Value, from_value, to_value};

use crate::{strategies, value};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Point,
    Circle(f32),
    Line(i8, u8),
    Square { side: u128 },
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Id(u64);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Drawing {
    title: Option<String>,
    mark: char,
    layers: BTreeMap<Id, Vec<Shape>>,
    origin: (i128, bool, ()),
    #[serde(flatten)]
    rest: BTreeMap<String, Value>,
}

#[test]
fn serde_types_take_the_shapes_that_serde_json_gives_them() {
    let side = u64::MAX.into();
    let shapes = vec![Shape::Point, Shape::Circle(0.5), Shape::Line(-1, 2), Shape::Square { side }];
    let drawing = Drawing {
        title: None,
        mark: 'ł',
        layers: [(Id(9), shapes), (Id(10), vec![])].into(),
        origin: (i64::MIN.into(), true, ()),
        rest: [("extra".to_owned(), value(r#"[1.0,{"a":null}]"#))].into(),
    };
    let converted = to_value(&drawing).unwrap();
    assert_eq!(converted, value(&serde_json::to_string(&drawing).unwrap()));
    assert_eq!(from_value::<Drawing>(&converted).unwrap(), drawing);
}

#[test]
fn what_json_cannot_hold_is_an_error() {
    for (converted, cause) in [
        (to_value(&[f64::NAN]), "NaN"),
        (to_value(&f32::NEG_INFINITY), "-inf"),
        (to_value(&Value::Float(f64::INFINITY)), "inf"),
        (to_value(&(u128::from(u64::MAX) + 1)), "64 bits"),
        (to_value(&(i128::from(i64::MIN) - 1)), "64 bits"),
        (to_value(&BTreeMap::from([((1, 2), 3)])), "a map's key"),
    ] {
        let error = converted.unwrap_err();
        assert_eq!(error.code, ErrorCode::BadRequest);
        assert!(error.message.contains(cause), "{error}");
    }
}

#[test]
fn a_value_of_another_type_is_wrong_type() {
    let errors = [
        from_value::<u8>(&value("256")).unwrap_err(),
        from_value::<i64>(&value("1.5")).unwrap_err(),
        from_value::<(u8,)>(&value("[1,2]")).unwrap_err(),
        from_value::<Shape>(&value("\"Blob\"")).unwrap_err(),
        from_value::<Drawing>(&value("{}")).unwrap_err(),
    ];
    assert!(errors.iter().all(|error| error.code == ErrorCode::WrongType), "{errors:?}");
}

proptest! {
    #[test]
    fn a_value_converts_to_itself(original in strategies::value()) {
        prop_assert_eq!(&to_value(&original).unwrap(), &original);
        prop_assert_eq!(&from_value::<Value>(&original).unwrap(), &original);
    }
}
