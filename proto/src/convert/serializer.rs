//! Builds a [`Value`] from any serde type.

use serde::ser::{self, Serialize, Serializer};

use crate::{Error, Limit, Limits, Result, Text, Value};

#[derive(Clone, Copy)]
pub(super) struct ToValue {
    /// How many more arrays and objects may open, so that a long chain cannot overflow the stack.
    levels: usize,
}

impl ToValue {
    pub fn new() -> Self {
        Self { levels: Limits::MAX_RESULT_DEPTH }
    }

    fn inner(self) -> Result<Self> {
        let levels = self.levels.checked_sub(1);
        Ok(Self { levels: levels.ok_or_else(|| Limits::widest().exceeded(Limit::ValueDepth))? })
    }

    fn open<T>(self, variant: Option<&'static str>, length: usize) -> Result<Parts<T>> {
        Ok(Parts { inner: self.inner()?, variant, parts: Vec::with_capacity(length) })
    }
}

macro_rules! serialize_as {
    ($($method:ident($type:ty) => $wide:ty,)*) => {$(
        fn $method(self, scalar: $type) -> Result<Value> {
            Ok(<$wide>::from(scalar).into())
        }
    )*};
}

impl Serializer for ToValue {
    type Ok = Value;
    type Error = Error;
    type SerializeSeq = Parts<Value>;
    type SerializeTuple = Parts<Value>;
    type SerializeTupleStruct = Parts<Value>;
    type SerializeTupleVariant = Parts<Value>;
    type SerializeMap = Parts<(Text, Value)>;
    type SerializeStruct = Parts<(Text, Value)>;
    type SerializeStructVariant = Parts<(Text, Value)>;

    serialize_as! {
        serialize_bool(bool) => bool,
        serialize_i8(i8) => i64,
        serialize_i16(i16) => i64,
        serialize_i32(i32) => i64,
        serialize_i64(i64) => i64,
        serialize_u8(u8) => i64,
        serialize_u16(u16) => i64,
        serialize_u32(u32) => i64,
        serialize_u64(u64) => u64,
        serialize_char(char) => String,
        serialize_str(&str) => Text,
    }

    fn serialize_i128(self, number: i128) -> Result<Value> {
        super::wide_integer(number)
    }

    fn serialize_u128(self, number: u128) -> Result<Value> {
        super::wide_integer(number)
    }

    fn serialize_f32(self, number: f32) -> Result<Value> {
        super::float(number.into())
    }

    fn serialize_f64(self, number: f64) -> Result<Value> {
        super::float(number)
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<Value> {
        self.collect_seq(bytes)
    }

    fn serialize_none(self) -> Result<Value> {
        Ok(Value::Null)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, inner: &T) -> Result<Value> {
        inner.serialize(self)
    }

    fn serialize_unit(self) -> Result<Value> {
        Ok(Value::Null)
    }

    fn serialize_unit_struct(self, _: &str) -> Result<Value> {
        Ok(Value::Null)
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &'static str) -> Result<Value> {
        Ok(Text::from_static(variant).into())
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, inner: &T) -> Result<Value> {
        inner.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &'static str,
        inner: &T,
    ) -> Result<Value> {
        Ok(tagged(Some(variant), inner.serialize(self.inner()?)?))
    }

    fn serialize_seq(self, length: Option<usize>) -> Result<Parts<Value>> {
        self.open(None, length.unwrap_or(0))
    }

    fn serialize_tuple(self, length: usize) -> Result<Parts<Value>> {
        self.open(None, length)
    }

    fn serialize_tuple_struct(self, _: &str, length: usize) -> Result<Parts<Value>> {
        self.open(None, length)
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        variant: &'static str,
        length: usize,
    ) -> Result<Parts<Value>> {
        self.open(Some(variant), length)
    }

    fn serialize_map(self, length: Option<usize>) -> Result<Self::SerializeMap> {
        self.open(None, length.unwrap_or(0))
    }

    fn serialize_struct(self, _: &str, length: usize) -> Result<Self::SerializeMap> {
        self.open(None, length)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        variant: &'static str,
        length: usize,
    ) -> Result<Self::SerializeMap> {
        self.open(Some(variant), length)
    }
}

/// An array or an object under construction.
pub(super) struct Parts<T> {
    inner: ToValue,
    variant: Option<&'static str>,
    parts: Vec<T>,
}

fn tagged(variant: Option<&'static str>, content: Value) -> Value {
    match variant {
        Some(variant) => Value::object([(Text::from_static(variant), content)]),
        None => content,
    }
}

macro_rules! arrays {
    ($($trait:ident::$method:ident),*) => {$(
        impl ser::$trait for Parts<Value> {
            type Ok = Value;
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, element: &T) -> Result<()> {
                self.parts.push(element.serialize(self.inner)?);
                Ok(())
            }

            fn end(self) -> Result<Value> {
                Ok(tagged(self.variant, self.parts.into()))
            }
        }
    )*};
}

arrays!(
    SerializeSeq::serialize_element,
    SerializeTuple::serialize_element,
    SerializeTupleStruct::serialize_field,
    SerializeTupleVariant::serialize_field
);

macro_rules! structs {
    ($($trait:ident),*) => {$(
        impl ser::$trait for Parts<(Text, Value)> {
            type Ok = Value;
            type Error = Error;

            fn serialize_field<T>(&mut self, name: &'static str, field: &T) -> Result<()>
            where
                T: Serialize + ?Sized,
            {
                self.parts.push((Text::from_static(name), field.serialize(self.inner)?));
                Ok(())
            }

            fn end(self) -> Result<Value> {
                Ok(tagged(self.variant, Value::object(self.parts)))
            }
        }
    )*};
}

structs!(SerializeStruct, SerializeStructVariant);

impl ser::SerializeMap for Parts<(Text, Value)> {
    type Ok = Value;
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        let name = match key.serialize(self.inner)? {
            Value::String(name) => name,
            key @ (Value::Int(_) | Value::UInt(_) | Value::Bool(_)) => key.to_string().into(),
            other => {
                let kind = other.kind();
                return Err(Error::bad_request(format!(
                    "a map's key must be a string, an integer or a boolean, not {kind}"
                )));
            }
        };
        self.parts.push((name, Value::Null));
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, member: &T) -> Result<()> {
        let last = self.parts.last_mut().expect("serde gives each key before its value");
        last.1 = member.serialize(self.inner)?;
        Ok(())
    }

    fn end(self) -> Result<Value> {
        Ok(Value::object(self.parts))
    }
}
