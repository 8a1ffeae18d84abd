//! Periods of validity.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use crate::limits::MAX_CLOCK_SKEW;

/// The last second that RFC 3339 can spell.
const END_OF_YEAR_9999: u64 = 253_402_300_799;

/// Displays Unix seconds in RFC 3339 form, in UTC. Any value is safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timestamp(pub u64);

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 > END_OF_YEAR_9999 {
            return f.write_str("a time after the year 9999");
        }
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(self.0)).fmt(f)
    }
}

/// Something is not valid at this time. Both times are shown, since the clock may be at fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TimeError {
    /// It starts later than clock skew can explain.
    #[error("not yet valid: it starts at {}, and this machine's clock says {}", Timestamp(*valid_from), Timestamp(*now))]
    NotYetValid {
        /// Its first valid second.
        valid_from: u64,
        /// The time of the check.
        now: u64,
    },
    /// It has ended.
    #[error("expired: it ended at {}, and this machine's clock says {}", Timestamp(*valid_until), Timestamp(*now))]
    Expired {
        /// The first second at which it is no longer valid.
        valid_until: u64,
        /// The time of the check.
        now: u64,
    },
}

#[inline]
pub(crate) fn check(valid_from: u64, valid_until: u64, now: u64) -> Result<(), TimeError> {
    if now >= valid_until {
        Err(TimeError::Expired { valid_until, now })
    } else if valid_from > now.saturating_add(MAX_CLOCK_SKEW) {
        Err(TimeError::NotYetValid { valid_from, now })
    } else {
        Ok(())
    }
}
