//! The tests that need the engine's insides. Compiled for them, its thresholds are tiny: a commit of
//! four keys is large, and two writes make a stretch.

#[allow(dead_code)]
#[path = "../../tests/engine/oracle/check.rs"]
mod check;
mod helping;
mod large_paths;
#[path = "../../tests/engine/oracle/parallel.rs"]
mod parallel;
#[path = "../../tests/engine/oracle/program.rs"]
mod program;
#[path = "../../tests/engine/oracle/sequential.rs"]
mod sequential;
