//! Procedures as their authors meet them: Luau source in, JSON and errors out, on a real store.

mod allocation;
mod conversion;
mod detached;
mod errors;
mod fixture;
mod formats;
mod futures;
mod keys;
mod layers;
mod library;
mod limits;
mod maps;
mod modules;
mod nesting;
mod sandbox;
mod scan_loops;
mod scan_members;
mod stateless;
mod stored;
mod templates;
mod tracebacks;
mod warnings;
