//! Reads a value, and all that it holds, where it lies.

use std::marker::PhantomData;

use mlua::ffi;

use super::layout::{FLAGGED, Payload, Table, Tagged, Text};
use super::{Host, Index, Slot, Stack, Userdata};

/// Holds a stack still: while it lives no code runs and nothing is collected, so no table changes.
pub(crate) struct Viewer<'a, H>(&'a mut Stack<H>);

/// A value that a [`Viewer`] has reached.
#[derive(Clone, Copy)]
pub(crate) struct Seen<'a>(Tagged, PhantomData<&'a ()>);

/// What a [`Seen`] is.
pub(crate) enum View<'a> {
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table(TableView<'a>),
    Other,
}

#[derive(Clone, Copy)]
pub(crate) struct TableView<'a>(pub(super) &'a Table);

impl<H: Host> Stack<H> {
    #[inline]
    pub(crate) fn viewer(&mut self) -> Viewer<'_, H> {
        Viewer(self)
    }
}

impl<'a, H: Host> Viewer<'a, H> {
    #[inline]
    pub(crate) fn at(&self, index: Index) -> Seen<'a> {
        Seen(self.0.value(index), PhantomData)
    }

    #[inline]
    pub(crate) fn slot(&mut self, slot: Slot) -> Seen<'a> {
        self.0.push_slot(slot);
        self.take()
    }

    /// `table[key]`, or nil if that is no table.
    pub(crate) fn get(&mut self, table: Seen<'a>, key: Seen<'a>) -> Seen<'a> {
        if table.0.table().is_none() {
            return Seen(Tagged::NIL, PhantomData);
        }
        // SAFETY: both are alive, and neither pushing nor a raw look-up collects.
        unsafe { [table, key].iter().for_each(|seen| self.0.push(&seen.0)) };
        self.0.get(-2);
        self.0.replace(-2);
        self.take()
    }

    /// A copy of the value, if it is a `T`.
    pub(crate) fn userdata<T: Userdata + Copy>(&mut self, value: Seen<'a>) -> Option<T> {
        // SAFETY: as in `get`.
        unsafe { self.0.push(&value.0) };
        let found = self.0.userdata::<T>(-1).copied();
        self.0.pop(1);
        found
    }

    fn take(&mut self) -> Seen<'a> {
        let seen = self.at(-1);
        self.0.pop(1);
        seen
    }
}

impl<'a> Seen<'a> {
    #[inline]
    pub(crate) fn number(number: f64) -> Self {
        Self(Tagged::new(ffi::LUA_TNUMBER, Payload { number }), PhantomData)
    }

    #[inline(always)]
    pub(crate) fn is_nil(self) -> bool {
        self.0.is_nil()
    }

    #[inline(always)]
    pub(crate) fn view(self) -> View<'a> {
        // SAFETY: the tag names the field, and the viewer keeps the object as it is during `'a`.
        unsafe {
            match self.0.tag {
                ffi::LUA_TNUMBER => View::Number(self.0.payload.number),
                ffi::LUA_TSTRING => {
                    self.0.text().map_or(View::Other, |text| View::String(Text::bytes(text)))
                }
                ffi::LUA_TTABLE => {
                    self.0.table().map_or(View::Other, |it| View::Table(TableView(it.as_ref())))
                }
                ffi::LUA_TBOOLEAN => View::Boolean(self.0.is_truthy()),
                _ => View::Other,
            }
        }
    }
}

impl<'a> TableView<'a> {
    /// The array part, nils included. It has at least the items from 1 up to the first nil.
    #[inline]
    pub(crate) fn items(self) -> impl DoubleEndedIterator<Item = Seen<'a>> + ExactSizeIterator {
        self.0.items().iter().map(|item| Seen(*item, PhantomData))
    }

    /// How many places [`TableView::entry`] has.
    #[inline]
    pub(crate) fn places(self) -> usize {
        self.0.nodes().len()
    }

    /// The key and the value at one place of the hash part, if that is in use.
    #[inline(always)]
    pub(crate) fn entry(self, place: usize) -> Option<(Seen<'a>, Seen<'a>)> {
        let node = self.0.nodes().get(place).filter(|node| !node.value.is_nil())?;
        Some((Seen(node.key(), PhantomData), Seen(node.value, PhantomData)))
    }

    /// The value at that place, or nil.
    #[inline(always)]
    pub(crate) fn value(self, place: usize) -> Seen<'a> {
        Seen(self.0.nodes()[place].value, PhantomData)
    }

    /// As [`Stack::is_flagged`].
    #[inline]
    pub(crate) fn is_flagged(self) -> bool {
        self.0.label == FLAGGED
    }
}
