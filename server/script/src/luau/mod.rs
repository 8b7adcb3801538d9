//! The crate's only unsafe code: a thin face over Luau's C interface.
//!
//! mlua builds Luau and declares its functions. Its safe layer is not used, since it costs more
//! for each callback than a whole `kv.get` may. The commonest steps do without even a call, and go
//! straight to the structures that `layout` describes.
//!
//! # How errors and panics cross
//!
//! Every function on the border has the `C-unwind` ABI, and two kinds of unwinding pass it.
//!
//! - A **Luau error** is a C++ exception. Any [`Stack`] method that allocates or calls may throw
//!   one. It drops the locals of the Rust frames that it passes and ends at the nearest
//!   [`Stack::protected_call`] or [`State::enter`]. It must never reach a frame of the engine, so
//!   a closure given to the engine touches Luau only through one of those two.
//! - A **Rust panic** is foreign to Luau, which therefore cannot catch it, not even in `pcall`. It
//!   leaves the state in mid-call and goes on to the engine, which fails the future. That state is
//!   closed, never used again.

#![allow(unsafe_code)]

#[cfg(panic = "abort")]
compile_error!("Luau's errors unwind through Rust frames, so build with panic = \"unwind\"");

mod compiler;
mod flags;
mod frames;
mod function;
mod globals;
mod host;
mod items;
mod layout;
mod loan;
mod stack;
mod state;
mod table;
mod templates;
mod userdata;
mod view;

pub(crate) use compiler::{Bytecode, compile};
pub(crate) use frames::Place;
pub(crate) use function::Function;
pub(crate) use globals::{GlobalUse, Uses};
pub(crate) use host::Host;
pub(crate) use items::Items;
pub(crate) use loan::Loan;
pub(crate) use stack::{Index, Kind, Stack};
pub(crate) use state::State;
pub(crate) use table::Slot;
pub(crate) use templates::Templates;
pub(crate) use userdata::Userdata;
pub(crate) use view::{Seen, TableView, View, Viewer};
