//! The local API: gRPC on a Unix socket and optionally on loopback TCP, and the metrics port.
//!
//! All of it runs on one thread of its own and reads the snapshots in `Handle`, so queries and
//! gossip never wait for each other. A call goes `listen` → `connection` → `router` → `service`.

mod audit;
mod authority;
mod connection;
mod convert;
mod draw;
mod health;
mod limits;
mod listen;
mod router;
mod service;
mod socket;
mod stats;
mod status;
mod streams;
#[cfg(test)]
mod testing;

use std::time::{SystemTime, UNIX_EPOCH};

pub use health::{expiry_notice, problems};
pub use limits::{MAX_COUNT, MAX_R};
pub use listen::{Listeners, accepted};
pub use socket::MAX_SOCKET_PATH;
pub use stats::{Refusal, Stats};
pub use status::report;

/// The wall clock in Unix seconds.
pub fn unix_now() -> u64 {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    since_epoch.map_or(0, |elapsed| elapsed.as_secs())
}
