//! Turns the limits that machines state in rounds or timeouts, each with its burst, into rates.

use std::time::Duration;

use peerlot_rate::Rate;

/// One token in so many `unit`s of time.
pub(crate) fn once_in(unit: Duration, (units, burst): (u32, u32)) -> Rate {
    Rate::new(unit * units, burst)
}

/// So many tokens in each `unit` of time.
pub(crate) fn in_each(unit: Duration, (tokens, burst): (u32, u32)) -> Rate {
    Rate::new(unit / tokens, burst)
}
