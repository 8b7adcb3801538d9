//! The log on a disk that crashes, fills up and rots.

mod crashes;
mod damage;
mod disk;
mod displacement;
mod failures;
mod history;
mod raft;
mod simulation;
