//! How long a peer has to answer. Every sign of slowness, its own or this node's, stretches that.

use std::time::Duration;

/// The timeout is at least this many times the slowest recent answer.
const SLOWEST_ANSWER_MARGIN: u32 = 4;
/// The most that slow answers, which a liar can give, may stretch the timeout.
const MAX_STRETCH: u32 = 8;
/// Timeouts that a handshake is given, which is enough over a lossy path.
const TIMEOUTS_PER_HANDSHAKE: u32 = 3;

pub(super) struct Timeouts {
    configured: Duration,
    /// A decaying maximum of the time that pings took to be answered.
    slowest_answer: Duration,
    /// A rising minimum of the same, which lost pings do not inflate.
    quickest_answer: Duration,
}

impl Timeouts {
    pub fn new(configured: Duration) -> Self {
        Self {
            configured,
            slowest_answer: Duration::ZERO,
            quickest_answer: Duration::ZERO,
        }
    }

    /// For a ping on an open link, or a peer that someone else has found silent.
    pub fn ping(&self) -> Duration {
        let stretched = self.slowest_answer * SLOWEST_ANSWER_MARGIN;
        stretched.clamp(self.configured, self.configured * MAX_STRETCH)
    }

    /// For a dial, or a request.
    pub fn handshake(&self) -> Duration {
        self.ping() * TIMEOUTS_PER_HANDSHAKE
    }

    pub fn round_trip(&self) -> Duration {
        self.quickest_answer
    }

    /// Whether answers that take this long would stretch the timeout.
    pub fn is_slow(&self, taken: Duration) -> bool {
        taken > self.configured / SLOWEST_ANSWER_MARGIN
    }

    pub fn note_answer(&mut self, taken: Duration) {
        self.slowest_answer = (self.slowest_answer * 7 / 8).max(taken);
        self.quickest_answer = (self.quickest_answer + taken / 8).min(taken);
    }

    /// Lets something slow, other than a ping, stretch the timeout.
    pub fn note_slowness(&mut self, taken: Duration) {
        let longest = self.configured * MAX_STRETCH / SLOWEST_ANSWER_MARGIN;
        self.slowest_answer = self.slowest_answer.max(taken.min(longest));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_answer_stretches_the_timeout_within_a_bound_and_for_a_while() {
        let second = Duration::from_secs(1);
        let mut timeouts = Timeouts::new(second);
        timeouts.note_answer(second / 2);
        assert_eq!(timeouts.ping(), second * 2);
        timeouts.note_answer(second * 20);
        assert_eq!(timeouts.ping(), second * MAX_STRETCH);
        (0..40).for_each(|_| timeouts.note_answer(second / 1000));
        assert_eq!(timeouts.ping(), second);
    }
}
