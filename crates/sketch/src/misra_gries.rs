//! Finds the frequent keys of a stream (Misra and Gries, 1982).
//!
//! Keep k counters. A key without one takes a free counter, and if none is free every counter
//! drops by one. Each drop discards k + 1 distinct items, so a counter is short by at most
//! length / (k + 1), and every key more frequent than that holds one.

use crate::bounded;

/// A key that holds a counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frequent {
    /// The key itself.
    pub key: u64,
    /// The paper's counter: `seen`, less the drops since the key took it.
    pub counter: u32,
    /// Exactly how often the key has come since it took the counter.
    pub seen: u32,
}

/// The frequent keys of a stream, in 16 bytes a counter. Counts stop at `u32::MAX`.
#[derive(Clone)]
pub struct MisraGries {
    capacity: usize,
    by_key: Vec<Frequent>,
}

impl MisraGries {
    /// An empty summary with up to `counters` counters (the paper's k).
    pub fn new(counters: usize) -> Self {
        Self {
            capacity: counters,
            by_key: Vec::new(),
        }
    }

    /// Takes in one item of the stream.
    pub fn insert(&mut self, key: u64) {
        match self.by_key.binary_search_by_key(&key, |held| held.key) {
            Ok(index) => {
                let held = &mut self.by_key[index];
                held.counter = held.counter.saturating_add(1);
                held.seen = held.seen.saturating_add(1);
            }
            Err(index) if self.by_key.len() < self.capacity => {
                let (counter, seen) = (1, 1);
                let new = Frequent { key, counter, seen };
                bounded::insert(&mut self.by_key, index, new, self.capacity);
            }
            Err(_) => self.by_key.retain_mut(|held| {
                held.counter -= 1;
                held.counter > 0
            }),
        }
    }

    /// The keys that hold a counter, in key order.
    pub fn frequent(&self) -> &[Frequent] {
        &self.by_key
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        bounded::heap_bytes(&self.by_key)
    }
}
