//! A sampler's memory, the paper's Γ: a bounded set with uniform draws and uniform eviction.

use std::hash::Hash;

use foldhash::fast::FixedState;
use indexmap::IndexMap;
use rand::{Rng, RngExt};

/// At most `capacity` ids, each with a value. Its order depends only on the calls made.
#[derive(Clone)]
pub struct Memory<K, V> {
    capacity: usize,
    entries: IndexMap<K, V, FixedState>,
}

impl<K: Hash + Eq, V> Memory<K, V> {
    /// An empty memory. A capacity of zero counts as one.
    pub fn new(capacity: usize, rng: &mut impl Rng) -> Self {
        let entries = IndexMap::with_hasher(FixedState::with_seed(rng.next_u64()));
        Self {
            capacity: capacity.max(1),
            entries,
        }
    }

    /// The most ids it holds, the paper's c.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The ids it holds now.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether it holds nothing.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether a new id would evict another.
    pub fn is_full(&self) -> bool {
        self.entries.len() >= self.capacity
    }

    /// The value of a held id.
    pub fn get(&self, id: &K) -> Option<&V> {
        self.entries.get(id)
    }

    /// The value of a held id, to change.
    pub fn get_mut(&mut self, id: &K) -> Option<&mut V> {
        self.entries.get_mut(id)
    }

    /// The entry at a position below [`len`](Self::len).
    pub fn get_index(&self, index: usize) -> Option<(&K, &V)> {
        self.entries.get_index(index)
    }

    /// Every entry.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&K, &V)> {
        self.entries.iter()
    }

    /// One entry, uniformly.
    pub fn draw(&self, rng: &mut impl Rng) -> Option<(&K, &V)> {
        self.entries
            .get_index(rng.random_range(0..self.entries.len().max(1)))
    }

    /// Stores an id, and returns the uniformly chosen entry that made room for it, if one had to.
    pub fn insert(&mut self, id: K, value: V, rng: &mut impl Rng) -> Option<(K, V)> {
        let evicted = if self.is_full() && !self.entries.contains_key(&id) {
            self.entries
                .swap_remove_index(rng.random_range(0..self.entries.len()))
        } else {
            None
        };
        self.entries.insert(id, value);
        evicted
    }

    /// Takes an id out.
    pub fn remove(&mut self, id: &K) -> Option<V> {
        self.entries.swap_remove(id)
    }
}
