//! Token buckets, and a bounded table of one value for each peer.

use std::hash::Hash;
use std::time::Duration;

use foldhash::fast::FixedState;
use indexmap::IndexMap;

/// A map whose order depends only on the calls made, so that a seed replays a run.
pub(crate) type Map<K, V> = IndexMap<K, V, FixedState>;

/// A sustained rate with a burst on top.
#[derive(Clone, Copy)]
pub(crate) struct Rate {
    /// The time it takes to earn one token.
    pub every: Duration,
    pub burst: u32,
}

/// A token bucket, kept as the time at which it is full again.
#[derive(Clone, Copy, Default)]
pub(crate) struct Budget {
    full_at: Duration,
}

impl Budget {
    /// Takes `tokens` if there are that many.
    pub fn spend(&mut self, rate: Rate, now: Duration, tokens: u32) -> bool {
        let affordable = self.has(rate, now, tokens);
        if affordable {
            self.charge(rate, now, tokens);
        }
        affordable
    }

    pub fn has(&self, rate: Rate, now: Duration, tokens: u32) -> bool {
        self.full_at.max(now) + rate.every * tokens <= now + rate.every * rate.burst
    }

    /// Takes `tokens`, into debt if need be.
    pub fn charge(&mut self, rate: Rate, now: Duration, tokens: u32) {
        self.full_at = self.full_at.max(now) + rate.every * tokens;
    }

    pub fn is_full(&self, now: Duration) -> bool {
        self.full_at <= now
    }

    pub fn refund(&mut self, rate: Rate) {
        self.full_at = self.full_at.saturating_sub(rate.every);
    }
}

/// A map that forgets its oldest entries when it is full.
pub(crate) struct Bounded<K, V> {
    limit: usize,
    pub entries: Map<K, V>,
}

impl<K: Hash + Eq, V> Bounded<K, V> {
    pub fn new(limit: usize, seed: u64) -> Self {
        Self {
            limit,
            entries: Map::with_hasher(FixedState::with_seed(seed)),
        }
    }

    /// The entry for `key`, made with `value` if there is none.
    pub fn entry(&mut self, key: K, value: impl FnOnce() -> V) -> &mut V {
        if self.entries.len() >= self.limit && !self.entries.contains_key(&key) {
            // Removing from the front shifts every entry, so do it seldom.
            self.entries.drain(..self.limit.div_ceil(8));
        }
        self.entries.entry(key).or_insert_with(value)
    }

    /// Makes `key` the newest entry.
    pub fn push(&mut self, key: K, value: V) {
        self.entries.shift_remove(&key);
        self.entry(key, || value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_allows_its_burst_and_then_its_rate() {
        let rate = Rate {
            every: Duration::from_secs(2),
            burst: 3,
        };
        let mut budget = Budget::default();
        let mut spend_all = |seconds| {
            (0..10)
                .filter(|_| budget.spend(rate, Duration::from_secs(seconds), 1))
                .count()
        };
        assert_eq!(
            [
                spend_all(100),
                spend_all(101),
                spend_all(104),
                spend_all(900)
            ],
            [3, 0, 2, 3]
        );
    }

    #[test]
    fn a_full_map_forgets_the_oldest() {
        let mut map = Bounded::new(16, 1);
        for key in 0..1000 {
            map.push(key, ());
            assert!(map.entries.len() <= 16);
        }
        assert!((990..1000).all(|key| map.entries.contains_key(&key)));
    }
}
