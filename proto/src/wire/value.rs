//! The two recursive types, values and lists of operations, with their depth bounded both ways.

use std::sync::Arc;

use super::codec::{Reader, Result, Wire, Writer, malformed};
use crate::{Error, ErrorCode, Limit, Limits, Op, Text, Value};

const NULL: u8 = 0;
const BOOL: u8 = 1;
const INT: u8 = 2;
const UINT: u8 = 3;
const FLOAT: u8 = 4;
const STRING: u8 = 5;
const ARRAY: u8 = 6;
const OBJECT: u8 = 7;

impl Wire for Value {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        match self {
            Self::Null => writer.scalar(NULL),
            Self::Bool(flag) => writer.scalar((BOOL, flag)),
            Self::Int(number) => writer.scalar((INT, number)),
            Self::UInt(number) => writer.scalar((UINT, number)),
            Self::Float(number) => writer.scalar((FLOAT, number)),
            Self::String(text) => writer.scalar((STRING, text.as_str())),
            Self::Array(elements) => {
                writer.scalar(ARRAY)?;
                write_nested(writer, elements)
            }
            Self::Object(object) => {
                writer.scalar(OBJECT)?;
                write_nested(writer, object.iter().as_slice())
            }
        }
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        match reader.scalar()? {
            NULL => Ok(Self::Null),
            BOOL => reader.scalar().map(Self::Bool),
            INT => reader.scalar().map(Self::Int),
            UINT => reader.scalar::<u64>().map(Self::from),
            FLOAT => Ok(crate::convert::float(reader.scalar::<f64>()?)?),
            STRING => Text::read(reader).map(Self::String),
            ARRAY => read_nested::<Value>(reader).map(Self::from),
            OBJECT => read_nested::<(Text, Value)>(reader).map(Self::object),
            _ => Err(malformed("a value is of no known type")),
        }
    }
}

fn write_nested<T: Wire>(writer: &mut Writer, elements: &[T]) -> Result<()> {
    if writer.depth >= Limits::MAX_RESULT_DEPTH {
        return Err(too_deep().into());
    }
    writer.depth += 1;
    writer.list(elements)?;
    writer.depth -= 1;
    Ok(())
}

fn too_deep() -> Error {
    let levels = Limits::MAX_RESULT_DEPTH;
    Error::new(
        ErrorCode::LimitExceeded,
        format!("the nesting is deeper than the fixed limit of {levels} levels"),
    )
}

fn read_nested<T: Wire>(reader: &mut Reader) -> Result<Vec<T>> {
    if reader.value_levels == 0 {
        return Err(reader.limits.exceeded(Limit::ValueDepth).into());
    }
    let length = reader.length()?;
    // An element is at least two bytes of JSON, so this one would be refused once it was built.
    if length > reader.limits.value_bytes / 2 {
        return Err(reader.limits.exceeded(Limit::ValueBytes).into());
    }
    reader.value_levels -= 1;
    let elements = reader.elements(length, |reader, _| T::read(reader))?;
    reader.value_levels += 1;
    Ok(elements)
}

impl Wire for Arc<[Op]> {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        write_nested(writer, self)
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        if reader.op_lists > reader.limits.safe_op_depth() {
            return Err(reader.limits.exceeded(Limit::OpDepth).into());
        }
        let length = reader.length()?;
        reader.op_count += length;
        if reader.op_count > reader.limits.ops {
            return Err(reader.limits.exceeded(Limit::Ops).into());
        }
        reader.op_lists += 1;
        let ops = reader.elements(length, |reader, index| {
            Op::read(reader).map_err(|it| it.in_op(index).into())
        })?;
        reader.op_lists -= 1;
        Ok(ops.into())
    }
}
