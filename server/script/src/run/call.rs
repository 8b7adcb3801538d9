//! What a run is asked to do.

use tinedb_proto::Value;

use crate::parcel::Parcel;
use crate::{Context, Module};

/// One run of a procedure.
pub(crate) struct Call<'a> {
    pub(crate) module: &'a Module,
    pub(crate) context: &'a Context,
    pub(crate) function: &'a str,
    pub(crate) arguments: Arguments<'a>,
    pub(crate) caller: Caller,
}

/// A client's arguments are JSON, and a procedure's may hold futures.
#[derive(Clone, Copy)]
pub(crate) enum Arguments<'a> {
    Json(&'a [Value]),
    Parcels(&'a [Parcel]),
}

/// Who gets the result. Only a procedure can be handed a future.
#[derive(Clone, Copy)]
pub(crate) enum Caller {
    Client,
    Procedure,
}
