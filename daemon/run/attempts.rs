//! Keeps count of one kind of blocking call, such as a name look-up, that runs off the gossip loop.
//!
//! Such a call cannot be cancelled, and may never return. So there is one at a time, until it is
//! overdue and another may try.

use std::time::Duration;

/// Files are read in milliseconds, and a resolver gives a name server this long.
pub const OVERDUE_AFTER: Duration = Duration::from_secs(5);
/// Each holds a thread.
const MAX_UNDER_WAY: usize = 8;

/// Each attempt goes by the time at which it began.
#[derive(Default)]
pub struct Attempts {
    /// The newest, until it ends.
    latest: Option<Duration>,
    under_way: usize,
}

impl Attempts {
    /// Whether one may begin now. If so, it is counted.
    pub fn try_begin(&mut self, now: Duration) -> bool {
        let allowed =
            (!self.is_waiting() || self.is_overdue(now)) && self.under_way < MAX_UNDER_WAY;
        if allowed {
            self.latest = Some(now);
            self.under_way += 1;
        }
        allowed
    }

    /// Returns whether it was the newest.
    pub fn end(&mut self, began: Duration) -> bool {
        self.under_way -= 1;
        self.latest.take_if(|latest| *latest == began).is_some()
    }

    pub fn is_waiting(&self) -> bool {
        self.latest.is_some()
    }

    pub fn is_overdue(&self, now: Duration) -> bool {
        self.latest
            .is_some_and(|began| now >= began + OVERDUE_AFTER)
    }

    pub fn is_idle(&self) -> bool {
        self.under_way == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_hangs_is_tried_again_on_a_bounded_number_of_threads() {
        let mut attempts = Attempts::default();
        let seconds = (0..100).map(Duration::from_secs);
        let begun = Vec::from_iter(seconds.filter(|&now| attempts.try_begin(now)));
        assert_eq!(begun, Vec::from_iter((0..8).map(|n| OVERDUE_AFTER * n)));

        let now = Duration::from_secs(100);
        assert!(!attempts.end(begun[0]) && attempts.is_overdue(now));
        assert!(attempts.end(begun[7]) && !attempts.is_overdue(now));
        assert!(attempts.try_begin(now));
    }
}
