//! A server with a data folder, through restarts, kills, damage and a full disk.

#[allow(dead_code)]
#[path = "../api/fixture.rs"]
mod fixture;
#[allow(dead_code)]
#[path = "../api/http.rs"]
mod http;

mod damage;
mod derived;
mod displacement;
mod expiry;
mod folder;
#[cfg(target_os = "linux")]
mod full_disk;
mod kills;
mod process;
mod released;
mod restarts;
