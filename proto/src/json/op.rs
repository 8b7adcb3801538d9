//! Reads operations. Their fields come in any order, so each is gathered first and built last.

use std::sync::Arc;

use super::reader::Reader;
use super::value::{repeated, unknown};
use crate::error::quote;
use crate::{Condition, Error, Expiry, Limit, Op, Result, Scan, Text, Value};

macro_rules! names {
    ($type:ident { $($variant:ident = $name:literal),* $(,)? }) => {
        #[derive(Clone, Copy)]
        enum $type { $($variant),* }

        impl $type {
            const ALL: &[Self] = &[$(Self::$variant),*];

            #[inline]
            fn from_name(name: &str) -> Option<Self> {
                match name { $($name => Some(Self::$variant),)* _ => None }
            }

            fn name(&self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }
        }
    };
}

names!(Kind {
    Get = "get", Put = "put", Delete = "delete", Add = "add", Check = "check", Scan = "scan",
    Call = "call", Eval = "eval", Fork = "fork", Join = "join", Try = "try", Detach = "detach",
    Patch = "patch", Count = "count", DeleteRange = "delete_range", Expire = "expire",
    Expiry = "expiry",
});

names!(Field {
    Op = "op", Key = "key", Value = "value", By = "by", Equals = "equals", Exists = "exists",
    Min = "min", Max = "max", Prefix = "prefix", Start = "start", End = "end", Limit = "limit",
    Reverse = "reverse", Function = "function", Args = "args", Source = "source", Id = "id",
    Ops = "ops", Handle = "handle",
    Patch = "patch", Fields = "fields", KeysOnly = "keys_only", WithExpiry = "with_expiry",
    TtlMs = "ttl_ms", ExpiresAtMs = "expires_at_ms", KeepExpiry = "keep_expiry",
    Wait = "wait",
});

impl Field {
    fn bit(&self) -> u32 {
        1 << *self as u32
    }
}

impl Kind {
    fn fields(self) -> &'static [Field] {
        use Field::*;
        match self {
            Self::Get | Self::Delete | Self::Expiry => &[Key],
            Self::Put => &[Key, Value, TtlMs, ExpiresAtMs, KeepExpiry],
            Self::Expire => &[Key, TtlMs, ExpiresAtMs],
            Self::Patch => &[Key, Patch],
            Self::Add => &[Key, By],
            Self::Check => &[Key, Equals, Exists, Min, Max, Wait],
            Self::Scan => &[Prefix, Start, End, Limit, Reverse, Fields, KeysOnly, WithExpiry],
            Self::Count | Self::DeleteRange => &[Prefix, Start, End, Limit, Reverse],
            Self::Call | Self::Detach => &[Function, Args],
            Self::Eval => &[Source, Args],
            Self::Fork => &[Id, Ops],
            Self::Join => &[Id, Handle],
            Self::Try => &[Ops],
        }
    }

    #[cold]
    fn refuse(self, field: &str) -> Error {
        let known: Vec<_> = self.fields().iter().map(Field::name).collect();
        unknown(field, &format!("`{}`", self.name()), &known)
    }

    #[cold]
    fn needs(self, field: Field) -> Error {
        Error::bad_request(format!("`{}` needs the field `{}`", self.name(), field.name()))
    }

    fn list() -> String {
        Self::ALL.iter().map(Self::name).collect::<Vec<_>>().join(", ")
    }
}

#[derive(Default)]
struct Gathered {
    seen: u32,
    kind: Option<Kind>,
    /// `key`, `function`, `source` or `id`: no operation takes two of them.
    subject: Option<Text>,
    handle: Option<Text>,
    /// `value` or `patch`.
    value: Option<Value>,
    ttl_ms: Option<u64>,
    expires_at_ms: Option<u64>,
    keep_expiry: bool,
    by: Option<i64>,
    args: Option<Arc<[Value]>>,
    ops: Option<Arc<[Op]>>,
    condition: Option<Box<Condition>>,
    scan: Option<Box<Scan>>,
}

/// Reads an array of operations inside `depth` forks and tries, and adds them to `count`.
pub(super) fn list(reader: &mut Reader, depth: usize, count: &mut usize) -> Result<Arc<[Op]>> {
    if depth > reader.limits.safe_op_depth() {
        return Err(reader.limits.exceeded(Limit::OpDepth));
    }
    reader.open(b'[', "`ops`")?;
    let mut ops = Vec::new();
    reader.elements(|reader| {
        *count += 1;
        if *count > reader.limits.ops {
            return Err(reader.limits.exceeded(Limit::Ops));
        }
        let op = one(reader, depth, count).map_err(|error| error.in_op(ops.len()))?;
        ops.push(op);
        Ok(())
    })?;
    Ok(ops.into())
}

fn one(reader: &mut Reader, depth: usize, count: &mut usize) -> Result<Op> {
    reader.open(b'{', "an operation")?;
    let mut gathered = Gathered::default();
    reader.members(|reader, name| {
        match gathered.note(name)? {
            Field::Ops => gathered.ops = Some(list(reader, depth + 1, count)?),
            field => gathered.read(reader, field)?,
        }
        Ok(())
    })?;
    gathered.build()
}

impl Gathered {
    fn note(&mut self, name: &str) -> Result<Field> {
        let field = Field::from_name(name).ok_or_else(|| match self.kind {
            Some(kind) => kind.refuse(name),
            None => Error::bad_request(format!("unknown field {} in an operation", quote(name))),
        })?;
        if self.seen & field.bit() != 0 {
            return Err(repeated(name));
        }
        self.seen |= field.bit();
        Ok(field)
    }

    fn read(&mut self, reader: &mut Reader, field: Field) -> Result<()> {
        let name = field.name();
        match field {
            Field::Value | Field::Patch => self.value = Some(reader.value()?),
            Field::Equals => self.condition().equals = Some(reader.value()?),
            _ if reader.eat_word("null") => {}
            Field::Op => {
                let kind = reader.text_field(name)?;
                self.kind = Some(Kind::from_name(&kind).ok_or_else(|| {
                    let (kind, kinds) = (quote(&kind), Kind::list());
                    Error::bad_request(format!("unknown op {kind}; use one of {kinds}"))
                })?);
            }
            Field::Key | Field::Function | Field::Source | Field::Id => {
                self.subject = Some(reader.text_field(name)?);
            }
            Field::Handle => self.handle = Some(reader.text_field(name)?),
            Field::By => self.by = Some(reader.integer_field(name)?),
            Field::Exists => self.condition().exists = Some(reader.flag_field(name)?),
            Field::Min => self.condition().min = Some(reader.value()?),
            Field::Max => self.condition().max = Some(reader.value()?),
            Field::Wait => self.condition().wait = reader.flag_field(name)?,
            Field::Prefix => self.scan().prefix = Some(reader.text_field(name)?),
            Field::Start => self.scan().start = Some(reader.text_field(name)?),
            Field::End => self.scan().end = Some(reader.text_field(name)?),
            Field::Limit => self.scan().limit = Some(reader.count_field(name)?),
            Field::Reverse => self.scan().reverse = reader.flag_field(name)?,
            Field::Fields => self.scan().fields = Some(reader.names_field(name)?),
            Field::KeysOnly => self.scan().keys_only = reader.flag_field(name)?,
            Field::WithExpiry => self.scan().with_expiry = reader.flag_field(name)?,
            Field::TtlMs => self.ttl_ms = Some(reader.count_field(name)?),
            Field::ExpiresAtMs => self.expires_at_ms = Some(reader.count_field(name)?),
            Field::KeepExpiry => self.keep_expiry = reader.flag_field(name)?,
            Field::Args => {
                reader.open(b'[', "`args`")?;
                let mut args = Vec::new();
                reader.elements(|reader| reader.value().map(|arg| args.push(arg)))?;
                self.args = Some(args.into());
            }
            Field::Ops => unreachable!("the caller reads nested operations"),
        }
        Ok(())
    }

    fn condition(&mut self) -> &mut Condition {
        self.condition.get_or_insert_default()
    }

    fn scan(&mut self) -> &mut Scan {
        self.scan.get_or_insert_default()
    }

    fn build(self) -> Result<Op> {
        let kind = self.kind.ok_or_else(|| {
            Error::bad_request(format!("an operation needs the field `op`: {}", Kind::list()))
        })?;
        let allowed = kind.fields().iter().fold(Field::Op.bit(), |bits, it| bits | it.bit());
        let stray = self.seen & !allowed;
        if stray != 0 {
            return Err(kind.refuse(Field::ALL[stray.trailing_zeros() as usize].name()));
        }
        if matches!(kind, Kind::Join) {
            return match (self.subject, self.handle) {
                (Some(id), None) => Ok(Op::Join { id }),
                (None, Some(handle)) => Ok(Op::JoinDetached { handle }),
                _ => Err(Error::bad_request("`join` needs exactly one of `id` and `handle`")),
            };
        }
        let subject = || self.subject.ok_or_else(|| kind.needs(kind.fields()[0]));
        let ops = || self.ops.ok_or_else(|| kind.needs(Field::Ops));
        let args = || self.args.unwrap_or_default();
        let expiry = || Expiry::from_fields(self.ttl_ms, self.expires_at_ms, self.keep_expiry);
        Ok(match kind {
            Kind::Get => Op::Get { key: subject()? },
            Kind::Delete => Op::Delete { key: subject()? },
            Kind::Put => {
                let value = self.value.ok_or_else(|| kind.needs(Field::Value));
                match expiry()? {
                    Expiry::Never => Op::Put { key: subject()?, value: value? },
                    expiry => Op::PutExpiring { key: subject()?, value: value?, expiry },
                }
            }
            Kind::Expire => Op::Expire { key: subject()?, expiry: expiry()? },
            Kind::Expiry => Op::Expiry { key: subject()? },
            Kind::Patch => {
                let patch = self.value.ok_or_else(|| kind.needs(Field::Patch));
                Op::Patch { key: subject()?, patch: patch? }
            }
            Kind::Count => Op::Count(self.scan.unwrap_or_default()),
            Kind::DeleteRange => Op::DeleteRange(self.scan.unwrap_or_default()),
            Kind::Add => {
                Op::Add { key: subject()?, by: self.by.ok_or_else(|| kind.needs(Field::By))? }
            }
            Kind::Check => {
                Op::Check { key: subject()?, condition: self.condition.unwrap_or_default() }
            }
            Kind::Scan => Op::Scan(self.scan.unwrap_or_default()),
            Kind::Call => Op::Call { function: subject()?, args: args() },
            Kind::Detach => Op::Detach { function: subject()?, args: args() },
            Kind::Eval => Op::Eval { source: subject()?, args: args() },
            Kind::Fork => Op::Fork { id: subject()?, ops: ops()? },
            Kind::Try => Op::Try { ops: ops()? },
            Kind::Join => unreachable!("returned above"),
        })
    }
}
