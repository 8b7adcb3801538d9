//! The search against formulas, and the tuner against a simulated server. All of it is seeded.

mod control;
mod search;
mod simulation;
