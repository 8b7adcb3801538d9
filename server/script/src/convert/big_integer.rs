//! Integers beyond 2^53, which a Luau number would round.

use tinedb_proto::Value;

use super::{concatenate, define_type, exact_integer, marks};
use crate::luau::{Index, Kind, Slot, Userdata};
use crate::run::{Function, Outcome, Raise, Run, Stack, fault};

/// Can be compared, printed, used as a key and stored, but not computed with.
#[derive(Clone, Copy)]
pub(crate) enum BigInteger {
    Signed(i64),
    Unsigned(u64),
}

impl Userdata for BigInteger {
    const METATABLE: Slot = Slot::BigIntegerMetatable;
}

impl BigInteger {
    fn get(self) -> i128 {
        match self {
            Self::Signed(integer) => integer.into(),
            Self::Unsigned(integer) => integer.into(),
        }
    }

    pub(super) fn to_value(self) -> Value {
        match self {
            Self::Signed(integer) => Value::Int(integer),
            Self::Unsigned(integer) => Value::UInt(integer),
        }
    }

    /// Pushes the VM's one object for this integer, so that it works as a table's key.
    #[cold]
    pub(super) fn push(self, stack: &mut Stack) {
        stack.push_slot(Slot::BigIntegers);
        let known = stack.top();
        stack.push_bytes(self.get().to_le_bytes());
        stack.get(known);
        if stack.kind(-1) == Kind::Nil {
            stack.pop(1);
            stack.push_userdata(self);
            stack.push_bytes(self.get().to_le_bytes());
            stack.push_copy(-2);
            stack.set(known);
        }
        stack.replace(known);
    }
}

/// The integer at `index`, be it a number or a big integer.
#[inline]
pub(crate) fn integer_at(stack: &Stack, index: Index) -> Option<i128> {
    match stack.number(index) {
        Some(number) => exact_integer(number).map(i128::from),
        None => stack.userdata::<BigInteger>(index).map(|integer| integer.get()),
    }
}

pub(super) fn install(stack: &mut Stack) {
    let mut functions = vec![
        (c"__tostring", Function::new(to_string)),
        (c"__concat", Function::new(concatenate)),
        (c"__lt", Function::new(less_than)),
        (c"__le", Function::new(at_most)),
    ];
    let arithmetic =
        [c"__add", c"__sub", c"__mul", c"__div", c"__idiv", c"__mod", c"__pow", c"__unm"];
    functions.extend(arithmetic.map(|name| (name, Function::new(refuse_arithmetic))));
    define_type(stack, Slot::BigIntegerMetatable, "bigint", &functions);
    marks::create_weak_table(stack, Slot::BigIntegers, "v");
}

fn operand(stack: &Stack, index: Index) -> Result<i128, Raise> {
    integer_at(stack, index)
        .ok_or_else(|| fault(format!("attempt to compare bigint and {}", stack.type_name(index))))
}

fn to_string(stack: &mut Stack, _: &Run) -> Outcome {
    stack.push_bytes(operand(stack, 1)?.to_string());
    Ok(1)
}

fn less_than(stack: &mut Stack, _: &Run) -> Outcome {
    stack.push_boolean(operand(stack, 1)? < operand(stack, 2)?);
    Ok(1)
}

fn at_most(stack: &mut Stack, _: &Run) -> Outcome {
    stack.push_boolean(operand(stack, 1)? <= operand(stack, 2)?);
    Ok(1)
}

fn refuse_arithmetic(_: &mut Stack, _: &Run) -> Outcome {
    Err(fault(
        "arithmetic on an integer beyond 2^53 would round it; use kv.add, or pass it on unchanged",
    ))
}
