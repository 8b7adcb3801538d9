//! The engine through its public API.

mod anomalies;
mod backdating;
mod collection;
mod deadlines;
mod feed;
mod figures;
mod interests;
mod journal;
mod large;
mod limits;
mod live;
mod oracle;
mod private;
mod progress;
mod rig;
mod scans;
mod strong;
mod suspension;
mod transfers;
mod waiting;
mod weak;
