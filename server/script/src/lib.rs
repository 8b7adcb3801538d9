//! Sandboxed Luau procedures for tinedb.
