//! One word that is an integer, or that owns a share of an immutable block.
//!
//! An odd word is an integer, shifted left. An even word points to a block, in which each part after
//! the header is optional and a flag says whether it is there:
//!
//! ```text
//! | references u32 | byte count and flags u32 | deadline u64 | shape or large value | bytes |
//! ```

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::num::NonZeroUsize;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, fence};

use tinedb_proto::Value;

use crate::shape::Shape;

const HAS_DEADLINE: u32 = 1;
const HAS_SHAPE: u32 = 2;
const IS_LARGE: u32 = 4;
const FLAG_BITS: u32 = 3;
const MOST_REFERENCES: u32 = u32::MAX / 2;

#[repr(C, align(8))]
struct Header {
    references: AtomicU32,
    bits: u32,
}

// Each part then lies at a multiple of eight, which is aligned enough.
const _: () = assert!(size_of::<Header>() == 8 && size_of::<Shape>() == 8);
const _: () = assert!(align_of::<Value>() <= 8);

pub(crate) struct Word(NonNull<Header>);

// SAFETY: a block never changes but for its atomic count, and what it owns is `Send` and `Sync`.
unsafe impl Send for Word {}
// SAFETY: as for `Send`.
unsafe impl Sync for Word {}

/// What a block owns besides its bytes.
pub(crate) enum Attachment {
    None,
    Shape(Shape),
    Large(Value),
}

pub(crate) enum Content<'a> {
    Integer(i64),
    Bytes(&'a [u8], Option<&'a Shape>),
    Large(&'a Value),
}

#[inline]
fn attachment_offset(bits: u32) -> usize {
    size_of::<Header>() + if bits & HAS_DEADLINE == 0 { 0 } else { size_of::<u64>() }
}

#[inline]
fn bytes_offset(bits: u32) -> usize {
    let shape_bytes = if bits & HAS_SHAPE == 0 { 0 } else { size_of::<Shape>() };
    attachment_offset(bits)
        + shape_bytes
        + if bits & IS_LARGE == 0 { 0 } else { size_of::<Value>() }
}

#[inline]
fn layout(bits: u32) -> Layout {
    let size = bytes_offset(bits) + (bits >> FLAG_BITS) as usize;
    Layout::from_size_align(size, align_of::<Header>()).expect("a block is under 1 GiB")
}

impl Word {
    /// `None` if the integer needs all 64 bits.
    #[inline]
    pub(crate) fn integer(integer: i64) -> Option<Self> {
        let shifted = isize::try_from(integer).ok()?.checked_mul(2)?;
        Some(Self(NonNull::without_provenance(NonZeroUsize::MIN | shifted as usize)))
    }

    /// A block whose bytes are the two `parts` joined.
    #[inline]
    pub(crate) fn block(deadline: Option<u64>, attachment: Attachment, parts: [&[u8]; 2]) -> Self {
        let count = u32::try_from(parts[0].len() + parts[1].len()).ok();
        let count = count.and_then(|count| count.checked_mul(1 << FLAG_BITS));
        let bits = count.expect("a large value has no bytes")
            | if deadline.is_some() { HAS_DEADLINE } else { 0 }
            | match attachment {
                Attachment::None => 0,
                Attachment::Shape(_) => HAS_SHAPE,
                Attachment::Large(_) => IS_LARGE,
            };
        // SAFETY: the layout is not empty, and has room at its offset for each part that `bits` names.
        unsafe {
            let Some(start) = NonNull::new(alloc::alloc(layout(bits))) else {
                alloc::handle_alloc_error(layout(bits))
            };
            start.cast().write(Header { references: AtomicU32::new(1), bits });
            if let Some(deadline) = deadline {
                start.add(size_of::<Header>()).cast().write(deadline);
            }
            match attachment {
                Attachment::None => {}
                Attachment::Shape(shape) => start.add(attachment_offset(bits)).cast().write(shape),
                Attachment::Large(value) => start.add(attachment_offset(bits)).cast().write(value),
            }
            let bytes = start.add(bytes_offset(bits)).as_ptr();
            bytes.copy_from_nonoverlapping(parts[0].as_ptr(), parts[0].len());
            bytes.add(parts[0].len()).copy_from_nonoverlapping(parts[1].as_ptr(), parts[1].len());
            Self(start.cast())
        }
    }

    /// Whether both are the same integer, or point to the same block.
    #[inline]
    pub(crate) fn is(&self, other: &Self) -> bool {
        self.0 == other.0
    }

    #[inline]
    fn header(&self) -> Option<&Header> {
        if self.0.addr().get() & 1 == 1 {
            return None;
        }
        // SAFETY: an even word points to a block, which its reference keeps alive.
        Some(unsafe { self.0.as_ref() })
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<u64> {
        self.header().filter(|header| header.bits & HAS_DEADLINE != 0)?;
        // SAFETY: with this flag, `block` wrote a deadline after the header.
        Some(unsafe { self.0.add(1).cast().read() })
    }

    #[inline]
    pub(crate) fn content(&self) -> Content<'_> {
        let Some(&Header { bits, .. }) = self.header() else {
            return Content::Integer((self.0.addr().get() as isize >> 1) as i64);
        };
        // SAFETY: `block` wrote the parts that the flags name, and they last as long as `self`.
        unsafe {
            let attachment = self.0.byte_add(attachment_offset(bits));
            if bits & IS_LARGE != 0 {
                return Content::Large(attachment.cast().as_ref());
            }
            let bytes = self.0.byte_add(bytes_offset(bits)).cast().as_ptr();
            let bytes = std::slice::from_raw_parts(bytes, (bits >> FLAG_BITS) as usize);
            Content::Bytes(bytes, (bits & HAS_SHAPE != 0).then(|| attachment.cast().as_ref()))
        }
    }

    #[inline]
    pub(crate) fn allocation(&self) -> Option<(usize, usize)> {
        self.header().map(|header| (self.0.addr().get(), layout(header.bits).size()))
    }

    /// # Safety
    /// This is the block's last reference, and it is not used again.
    #[inline(never)]
    unsafe fn free(&mut self, bits: u32) {
        // SAFETY: the flags name what the block owns, and the layout is the one that it was given.
        unsafe {
            let attachment = self.0.byte_add(attachment_offset(bits));
            if bits & HAS_SHAPE != 0 {
                attachment.cast::<Shape>().drop_in_place();
            } else if bits & IS_LARGE != 0 {
                attachment.cast::<Value>().drop_in_place();
            }
            alloc::dealloc(self.0.cast().as_ptr(), layout(bits));
        }
    }
}

impl Clone for Word {
    #[inline]
    fn clone(&self) -> Self {
        // So many references fill 16 GiB. Like `Arc`, this stops before the count could wrap.
        if self.header().is_some_and(|it| it.references.fetch_add(1, Relaxed) > MOST_REFERENCES) {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Word {
    #[inline]
    fn drop(&mut self) {
        let Some(header) = self.header() else { return };
        let bits = header.bits;
        if header.references.fetch_sub(1, Release) == 1 {
            fence(Acquire);
            // SAFETY: the count has reached zero, and the fence orders this after every other use.
            unsafe { self.free(bits) };
        }
    }
}
