//! A token bucket that reads no clock.
//!
//! A [`TokenBucket`] is one timestamp: the time at which it is full again. Its [`Rate`] is passed
//! in, so that a table with a bucket for each peer stores the rate only once. Times are durations
//! since any fixed origin.

use std::time::Duration;

/// A sustained rate, with a burst on top.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    every: Duration,
    burst: u32,
}

impl Rate {
    /// One token in each `every`, of which `burst` can be saved up.
    pub const fn new(every: Duration, burst: u32) -> Self {
        Self { every, burst }
    }

    /// `tokens` a second, of which `burst` can be saved up.
    pub const fn per_second(tokens: u64, burst: u32) -> Self {
        Self::new(Duration::from_nanos(1_000_000_000 / tokens), burst)
    }
}

/// A bucket of tokens, which starts full.
#[derive(Clone, Copy, Debug, Default)]
pub struct TokenBucket {
    full_at: Duration,
}

impl TokenBucket {
    /// Takes `tokens` if there are that many, and says whether it did.
    #[inline]
    pub fn spend(&mut self, rate: Rate, now: Duration, tokens: u32) -> bool {
        let affordable = self.has(rate, now, tokens);
        if affordable {
            self.charge(rate, now, tokens);
        }
        affordable
    }

    /// Whether there are that many tokens.
    #[inline]
    pub fn has(&self, rate: Rate, now: Duration, tokens: u32) -> bool {
        self.full_at.max(now) + rate.every * tokens <= now + rate.every * rate.burst
    }

    /// Takes `tokens`, into debt if need be.
    #[inline]
    pub fn charge(&mut self, rate: Rate, now: Duration, tokens: u32) {
        self.full_at = self.full_at.max(now) + rate.every * tokens;
    }

    /// Gives one token back.
    pub fn refund(&mut self, rate: Rate) {
        self.full_at = self.full_at.saturating_sub(rate.every);
    }

    /// Whether it is as good as new, and so can be forgotten.
    pub fn is_full(&self, now: Duration) -> bool {
        self.full_at <= now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: Rate = Rate::new(Duration::from_secs(2), 3);

    fn spend_all(bucket: &mut TokenBucket, seconds: u64) -> usize {
        let now = Duration::from_secs(seconds);
        (0..10).filter(|_| bucket.spend(RATE, now, 1)).count()
    }

    #[test]
    fn a_bucket_allows_its_burst_and_then_its_rate() {
        let mut bucket = TokenBucket::default();
        let spent = [100, 101, 104, 900].map(|seconds| spend_all(&mut bucket, seconds));
        assert_eq!(spent, [3, 0, 2, 3]);
    }

    #[test]
    fn debt_is_paid_off_before_anything_more_is_allowed() {
        let mut bucket = TokenBucket::default();
        bucket.charge(RATE, Duration::ZERO, 5);
        assert_eq!(
            [4, 6].map(|seconds| spend_all(&mut bucket, seconds)),
            [0, 1]
        );
    }

    #[test]
    fn a_refund_never_exceeds_the_burst() {
        let mut bucket = TokenBucket::default();
        assert_eq!(spend_all(&mut bucket, 100), 3);
        (0..10).for_each(|_| bucket.refund(RATE));
        assert_eq!(spend_all(&mut bucket, 100), 3);
    }
}
