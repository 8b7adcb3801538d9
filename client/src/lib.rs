//! The async Rust client of tinedb.
