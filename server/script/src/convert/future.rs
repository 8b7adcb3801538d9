//! A future as a Luau value.

use tinedb_stm::Future;

use crate::luau::{Index, Slot, Userdata};
use crate::parcel::Parcel;
use crate::run::{Run, Stack};

/// A position in [`Run::futures`].
struct Handle(usize);

impl Userdata for Handle {
    const METATABLE: Slot = Slot::FutureMetatable;
}

pub(crate) fn push_future(stack: &mut Stack, run: &Run, future: Future<Parcel>) {
    run.meter.charge(size_of_val(&future));
    let position = run.futures.borrow_mut().hold(future);
    stack.push_userdata(Handle(position));
}

pub(crate) fn future_at(stack: &Stack, run: &Run, index: Index) -> Option<Future<Parcel>> {
    run.futures.borrow().get(stack.userdata::<Handle>(index)?.0).cloned()
}
