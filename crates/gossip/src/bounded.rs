//! Maps that replay from a seed, and one that peers cannot grow without bound.

use std::hash::Hash;

use foldhash::fast::FixedState;
use indexmap::IndexMap;

/// A map whose order depends only on the calls made, so that a seed replays a run.
pub(crate) type Map<K, V> = IndexMap<K, V, FixedState>;

/// An empty map, whose hash is keyed by a secret `seed`.
pub(crate) fn map<K, V>(seed: u64) -> Map<K, V> {
    Map::with_hasher(FixedState::with_seed(seed))
}

/// A map that forgets its oldest entries when it is full.
pub(crate) struct BoundedMap<K, V> {
    limit: usize,
    entries: Map<K, V>,
}

impl<K: Hash + Eq, V> BoundedMap<K, V> {
    pub fn new(limit: usize, seed: u64) -> Self {
        Self {
            limit,
            entries: map(seed),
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

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key)
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.entries.shift_remove(key)
    }

    pub fn retain(&mut self, keep: impl FnMut(&K, &mut V) -> bool) {
        self.entries.retain(keep);
    }
}

/// For reading, oldest first.
impl<K, V> std::ops::Deref for BoundedMap<K, V> {
    type Target = Map<K, V>;

    fn deref(&self) -> &Map<K, V> {
        &self.entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_map_forgets_the_oldest() {
        let mut map = BoundedMap::new(16, 1);
        for key in 0..1000 {
            map.push(key, ());
            assert!(map.len() <= 16);
        }
        assert!((990..1000).all(|key| map.contains_key(&key)));
    }
}
