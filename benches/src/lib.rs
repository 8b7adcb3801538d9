//! Benchmarks of tinedb.
