//! The only module that touches bincode.
//!
//! bincode encodes the scalars and strings. Lists and recursion are done here, in its format,
//! because its own decoders allocate whatever a length claims and recurse without a bound.

use std::sync::Arc;

use bincode::config::{self, Config};
use bincode::enc::write::Writer as Sink;
use bincode::error::EncodeError;

use super::{MAX_BODY_BYTES, MAX_FORGOTTEN_KEYS};
use crate::{Error, Limits, Text};

/// The error is boxed, so that a small result comes back in registers.
pub(super) type Result<T, E = Box<Error>> = std::result::Result<T, E>;

/// How many elements are allocated on the word of a length alone.
const MAX_TRUSTED_ELEMENTS: usize = 64;

#[inline]
fn format() -> impl Config {
    config::standard().with_limit::<MAX_BODY_BYTES>()
}

pub(super) trait Wire: Sized {
    fn write(&self, writer: &mut Writer) -> Result<()>;
    fn read(reader: &mut Reader) -> Result<Self>;
}

pub(super) struct Writer<'a> {
    out: &'a mut Vec<u8>,
    max_length: usize,
    too_large: &'a dyn Fn() -> Error,
    /// How many values and lists of operations are open.
    pub depth: usize,
}

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut Vec<u8>, max_bytes: usize, too_large: &'a dyn Fn() -> Error) -> Self {
        Self { max_length: out.len().saturating_add(max_bytes), out, too_large, depth: 0 }
    }

    #[inline]
    pub fn scalar(&mut self, scalar: impl bincode::Encode) -> Result<()> {
        bincode::encode_into_writer(scalar, &mut *self, format())
            .map_err(|_| (self.too_large)().into())
    }

    pub fn list<T: Wire>(&mut self, elements: &[T]) -> Result<()> {
        self.scalar(elements.len())?;
        elements.iter().try_for_each(|element| element.write(self))
    }
}

impl Sink for Writer<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> Result<(), EncodeError> {
        if self.out.len() + bytes.len() > self.max_length {
            return Err(EncodeError::UnexpectedEnd);
        }
        self.out.extend_from_slice(bytes);
        Ok(())
    }
}

pub(super) struct Reader<'a> {
    rest: &'a [u8],
    pub limits: &'a Limits,
    /// How many more arrays and objects may open inside those that are open.
    pub value_levels: usize,
    /// How many lists of operations are open.
    pub op_lists: usize,
    pub op_count: usize,
}

impl<'a> Reader<'a> {
    /// Runs `read` on `body`, which must hold nothing else.
    #[inline]
    pub fn whole<T>(
        body: &'a [u8],
        limits: &'a Limits,
        value_levels: usize,
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let mut reader = Self { rest: body, limits, value_levels, op_lists: 0, op_count: 0 };
        let decoded = read(&mut reader)?;
        if reader.is_at_end() { Ok(decoded) } else { Err(malformed("bytes follow its end")) }
    }

    pub fn is_at_end(&self) -> bool {
        self.rest.is_empty()
    }

    #[inline(always)]
    pub fn scalar<T: bincode::BorrowDecode<'a, ()>>(&mut self) -> Result<T> {
        let (scalar, used_bytes) =
            bincode::borrow_decode_from_slice(self.rest, format()).map_err(malformed)?;
        self.rest = &self.rest[used_bytes..];
        Ok(scalar)
    }

    /// Passes the next byte if it is `marker`.
    #[inline]
    pub fn eat(&mut self, marker: u8) -> bool {
        self.rest.strip_prefix(&[marker]).map(|rest| self.rest = rest).is_some()
    }

    /// Reads a list's length, which cannot be more than the bytes that are left.
    pub fn length(&mut self) -> Result<usize> {
        let length = self.scalar()?;
        if length > self.rest.len() { Err(malformed("a list is cut short")) } else { Ok(length) }
    }

    pub fn elements<T>(
        &mut self,
        length: usize,
        mut element: impl FnMut(&mut Self, usize) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut elements = Vec::with_capacity(length.min(MAX_TRUSTED_ELEMENTS));
        for index in 0..length {
            elements.push(element(self, index)?);
        }
        Ok(elements)
    }
}

#[cold]
pub(super) fn malformed(cause: impl std::fmt::Display) -> Box<Error> {
    Error::bad_request(format!("the frame is not valid {}: {cause}", super::PROTOCOL)).into()
}

macro_rules! scalars {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            #[inline]
            fn write(&self, writer: &mut Writer) -> Result<()> {
                writer.scalar(self)
            }

            #[inline]
            fn read(reader: &mut Reader) -> Result<Self> {
                reader.scalar()
            }
        }
    )*};
}

scalars!(bool, i64, u64, usize, f64);

macro_rules! strings {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            #[inline]
            fn write(&self, writer: &mut Writer) -> Result<()> {
                writer.scalar(self.as_str())
            }

            #[inline]
            fn read(reader: &mut Reader) -> Result<Self> {
                reader.scalar::<&str>().map(Self::from)
            }
        }
    )*};
}

strings!(Text, String);

impl<T: Wire> Wire for Option<T> {
    #[inline]
    fn write(&self, writer: &mut Writer) -> Result<()> {
        writer.scalar(self.is_some())?;
        self.as_ref().map_or(Ok(()), |inner| inner.write(writer))
    }

    #[inline]
    fn read(reader: &mut Reader) -> Result<Self> {
        reader.scalar::<bool>()?.then(|| T::read(reader)).transpose()
    }
}

impl<T: Wire, E: Wire> Wire for Result<T, E> {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        writer.scalar(self.is_err())?;
        match self {
            Ok(success) => success.write(writer),
            Err(failure) => failure.write(writer),
        }
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        if reader.scalar()? { E::read(reader).map(Err) } else { T::read(reader).map(Ok) }
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        self.0.write(writer)?;
        self.1.write(writer)
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        Ok((A::read(reader)?, B::read(reader)?))
    }
}

impl<T: Wire> Wire for Box<T> {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        T::write(self, writer)
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        T::read(reader).map(Box::new)
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        writer.list(self)
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        let length = reader.length()?;
        reader.elements(length, |reader, _| T::read(reader))
    }
}

impl Wire for Arc<[crate::Value]> {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        writer.list(self)
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        Vec::read(reader).map(Arc::from)
    }
}

impl Wire for Arc<[Text]> {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        writer.list(self)
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        let length = reader.length()?;
        if length > MAX_FORGOTTEN_KEYS {
            return Err(malformed(format!("it forgets more than {MAX_FORGOTTEN_KEYS} keys")));
        }
        reader.elements(length, |reader, _| Text::read(reader)).map(Arc::from)
    }
}
