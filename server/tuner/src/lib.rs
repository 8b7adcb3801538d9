//! The search for the best parallelism of tinedb.
