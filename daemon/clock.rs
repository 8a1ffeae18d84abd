//! The wall clock.

use std::time::{SystemTime, UNIX_EPOCH};

/// The time in Unix seconds.
pub fn unix_now() -> u64 {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    since_epoch.map_or(0, |elapsed| elapsed.as_secs())
}
