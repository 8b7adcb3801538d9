//! From Luau to JSON. No Luau code runs meanwhile, so tables neither change nor move.

use foldhash::HashMap;
use smallvec::SmallVec;
use tinedb_proto::{Limit, Limits, Text, Value};

use super::refusal::{Problem, Refusal};
use super::{BigInteger, Null, exact_integer, future_at, marks};
use crate::luau::{Index, Kind};
use crate::parcel::Parcel;
use crate::run::{Caller, Raise, Run, Stack};

/// A table past this many, or one this large, is converted once however often it occurs. Sixty
/// tables that each hold the next one twice then reach the size limit in a few hundred steps.
const TABLES_BEFORE_SHARING: usize = 256;
const BYTES_BEFORE_SHARING: usize = 1024;

/// A table whose first key is larger than this is keyed by ids, not an array that starts with nils.
const LARGEST_FIRST_POSITION: f64 = 8.0;

/// Where a value is going, which decides its size limit and whether it may hold futures.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Stored,
    ForkArgument,
    Result(Caller),
}

/// Converts the value at `index`, which counts from the bottom. Nil becomes null.
pub(crate) fn read(
    stack: &mut Stack,
    run: &Run,
    index: Index,
    purpose: Purpose,
) -> Result<Parcel, Raise> {
    let root = if matches!(purpose, Purpose::Result(_)) { "result" } else { "value" };
    Reader::new(run, purpose).read(stack, index, || root.to_owned())
}

/// Converts values that share one size limit.
pub(crate) struct Reader<'a> {
    run: &'a Run,
    purpose: Purpose,
    size_limit: Limit,
    limit_bytes: usize,
    limit_depth: usize,
    /// At most the size of the JSON text so far.
    size_bytes: usize,
    /// The addresses of the tables around the current value.
    ancestors: SmallVec<[usize; 8]>,
    /// The greatest depth reached inside the current table.
    deepest: usize,
    tables: usize,
    converted: Option<HashMap<usize, Converted>>,
}

#[derive(Clone)]
struct Converted {
    parcel: Parcel,
    size_bytes: usize,
    height: usize,
}

type Reading<T = Parcel> = Result<T, Box<Refusal>>;

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn new(run: &'a Run, purpose: Purpose) -> Self {
        let limits = &run.config().limits;
        let is_result = matches!(purpose, Purpose::Result(_));
        Self {
            run,
            purpose,
            size_limit: if is_result { Limit::ReplyBytes } else { Limit::ValueBytes },
            limit_bytes: if is_result { limits.reply_bytes } else { limits.value_bytes },
            limit_depth: limits.value_depth.min(Limits::MAX_VALUE_DEPTH),
            size_bytes: 0,
            ancestors: SmallVec::new(),
            deepest: 0,
            tables: 0,
            converted: None,
        }
    }

    /// Allows one more level, for a value inside a wrapper.
    pub(crate) fn wrapped(mut self) -> Self {
        self.limit_depth += 1;
        self
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// As [`read`], with `root` naming the value in an error.
    pub(crate) fn read(
        &mut self,
        stack: &mut Stack,
        index: Index,
        root: impl FnOnce() -> String,
    ) -> Result<Parcel, Raise> {
        self.value(stack, index).map_err(|refusal| refusal.into_raise(self.run, &root()))
    }

    fn value(&mut self, stack: &mut Stack, index: Index) -> Reading {
        let value = match stack.kind(index) {
            Kind::Nil => Value::Null,
            Kind::Boolean => Value::Bool(stack.is_truthy(index)),
            Kind::Number => number(stack.number(index).unwrap_or_default())?,
            Kind::String => {
                return Ok(Parcel::Json(Value::String(
                    self.text(stack, index)?.ok_or(Problem::NotUtf8)?,
                )));
            }
            Kind::Table => return self.table(stack, index),
            _ if stack.userdata::<Null>(index).is_some() => Value::Null,
            _ => match stack.userdata::<BigInteger>(index) {
                Some(integer) => integer.to_value(),
                None => return self.future(stack, index),
            },
        };
        self.count(1)?;
        Ok(Parcel::Json(value))
    }

    fn future(&mut self, stack: &Stack, index: Index) -> Reading {
        let future = future_at(stack, self.run, index)
            .ok_or_else(|| Problem::BadType(stack.type_name(index).to_owned()))?;
        self.count(1)?;
        match self.purpose {
            Purpose::ForkArgument | Purpose::Result(Caller::Procedure) => {
                Ok(Parcel::Future(future))
            }
            Purpose::Stored | Purpose::Result(Caller::Client) => Err(Problem::Future.into()),
        }
    }

    /// The string at `index`, if it is UTF-8.
    fn text(&mut self, stack: &Stack, index: Index) -> Reading<Option<Text>> {
        self.count(stack.bytes(index).map_or(0, <[u8]>::len) + 2)?;
        Ok(stack.text(index).map(Text::from))
    }

    fn count(&mut self, bytes: usize) -> Reading<()> {
        self.size_bytes += bytes;
        if self.size_bytes > self.limit_bytes {
            return Err(Problem::Exceeds(self.size_limit).into());
        }
        Ok(())
    }

    fn reach(&mut self, depth: usize) -> Reading<()> {
        self.deepest = self.deepest.max(depth);
        if depth > self.limit_depth {
            return Err(Problem::Exceeds(Limit::ValueDepth).into());
        }
        Ok(())
    }

    fn table(&mut self, stack: &mut Stack, table: Index) -> Reading {
        let (address, depth) = (stack.address(table), self.ancestors.len());
        if let Some(known) =
            self.converted.as_ref().and_then(|converted| converted.get(&address)).cloned()
        {
            self.count(known.size_bytes)?;
            self.reach(depth + known.height)?;
            return Ok(known.parcel);
        }
        if self.ancestors.contains(&address) {
            return Err(Problem::Cycle.into());
        }
        let (size_before_bytes, deepest_before) =
            (self.size_bytes, std::mem::take(&mut self.deepest));
        self.reach(depth + 1)?;
        self.count(1)?;
        self.ancestors.push(address);
        let parcel = match stack.length(table) {
            0 if !marks::is_marked_array(stack, table) => self.object(stack, table),
            length => self.array(stack, table, length),
        }?;
        self.ancestors.pop();
        self.tables += 1;
        let (size_bytes, height) = (self.size_bytes - size_before_bytes, self.deepest - depth);
        if self.tables > TABLES_BEFORE_SHARING || size_bytes > BYTES_BEFORE_SHARING {
            self.converted
                .get_or_insert_default()
                .insert(address, Converted { parcel: parcel.clone(), size_bytes, height });
        }
        self.deepest = self.deepest.max(deepest_before);
        Ok(parcel)
    }

    fn array(&mut self, stack: &mut Stack, table: Index, length: usize) -> Reading {
        let mut items = Vec::with_capacity(length);
        let mut cursor = 0;
        while stack.push_next_entry(table, &mut cursor) {
            let position = items.len() + 1;
            if stack.number(-2) != Some(position as f64) {
                return Err(stray_key(stack, Some(position)));
            }
            items.push(self.member(stack, table).map_err(|refusal| refusal.in_item(position))?);
        }
        Ok(Parcel::array(items))
    }

    fn object(&mut self, stack: &mut Stack, table: Index) -> Reading {
        let mut members = Vec::new();
        let mut cursor = 0;
        while stack.push_next_entry(table, &mut cursor) {
            if stack.kind(-2) != Kind::String {
                return Err(stray_key(stack, members.is_empty().then_some(1)));
            }
            let name = self
                .text(stack, -2)?
                .ok_or_else(|| Problem::BadKey("a string that is not UTF-8".to_owned()))?;
            let member = self.member(stack, table).map_err(|refusal| refusal.in_member(&name))?;
            members.push((name, member));
        }
        Ok(Parcel::object(members))
    }

    /// Converts the value on top, and pops it with the key that it has in `table`.
    fn member(&mut self, stack: &mut Stack, table: Index) -> Reading {
        self.run.tick().map_err(|_| Problem::Stop)?;
        self.count(1)?;
        let member = match self.value(stack, stack.top())? {
            Parcel::Json(Value::Int(_))
                if self.run.has_floats.get()
                    && let Some(number) = stack.number(-1)
                    && marks::is_marked_float(stack, table, number) =>
            {
                Parcel::Json(Value::Float(number))
            }
            member => member,
        };
        stack.pop(2);
        Ok(member)
    }
}

fn number(number: f64) -> Result<Value, Problem> {
    match exact_integer(number) {
        Some(integer) => Ok(Value::Int(integer)),
        None if number.is_finite() => Ok(Value::Float(number)),
        None => Err(Problem::NotFinite(number)),
    }
}

/// Explains the key below the top, which is not the one that an array or an object needs next.
/// `next_position` is `None` if the table is known to be an object.
fn stray_key(stack: &Stack, next_position: Option<usize>) -> Box<Refusal> {
    let is_past_gap = |key: f64, position: usize| {
        key >= 1.0 && key.fract() == 0.0 && (position > 1 || key <= LARGEST_FIRST_POSITION)
    };
    match (stack.number(-2), next_position) {
        (Some(key), Some(position)) if is_past_gap(key, position) => {
            Box::<Refusal>::from(Problem::Gap { next_key: key }).in_item(position)
        }
        (Some(key), _) => Problem::NumberKey(format!("the number {key}")).into(),
        _ if stack.userdata::<BigInteger>(-2).is_some() => {
            Problem::NumberKey("a bigint".to_owned()).into()
        }
        _ if stack.kind(-2) == Kind::String => Problem::MixedKeys.into(),
        _ => Problem::BadKey(format!("a {}", stack.type_name(-2))).into(),
    }
}
