//! What a run is asked to do.

use crate::parcel::Parcel;
use crate::{Context, Module};

/// One run of a procedure.
pub(crate) struct Call<'a> {
    pub(crate) module: &'a Module,
    pub(crate) context: &'a Context,
    pub(crate) function: &'a str,
    pub(crate) arguments: &'a [Parcel],
    pub(crate) caller: Caller,
}

/// Who gets the result. Only a procedure can be handed a future.
#[derive(Clone, Copy)]
pub(crate) enum Caller {
    Client,
    Procedure,
}
