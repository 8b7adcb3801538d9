//! `tinedb-bench load` as its users run it, against a real server.

mod corruption;
mod faults;
mod fixture;
mod workloads;
