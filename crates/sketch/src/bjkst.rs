//! Counts distinct keys (Bar-Yossef, Jayram, Kumar, Sivakumar and Trevisan, 2002).
//!
//! Keep the hashes that fall below a threshold, and lower the threshold whenever they no longer
//! fit. Each distinct key is kept with a known chance, however often it comes, so the count is what
//! is kept divided by that chance. The paper halves the threshold; lowering it by just one hash
//! keeps the buffer full, for a relative error of 1/√capacity.

use rand::Rng;

use crate::bounded;
use crate::hash::mix;

const HASHES: u64 = 1 << u32::BITS;

/// A distinct count in 4 bytes a slot, exact up to its capacity but for 32-bit hash collisions.
#[derive(Clone)]
pub struct Bjkst {
    salt: u64,
    capacity: usize,
    threshold: u64,
    sorted: Vec<u32>,
}

impl Bjkst {
    /// An empty count that keeps up to `capacity` hashes, and at least one.
    pub fn new(capacity: usize, rng: &mut impl Rng) -> Self {
        Self {
            salt: rng.next_u64(),
            capacity: capacity.max(1),
            threshold: HASHES,
            sorted: Vec::new(),
        }
    }

    /// Takes in one item of the stream.
    pub fn insert(&mut self, key: u64) {
        let hash = mix(key, self.salt) as u32;
        if u64::from(hash) >= self.threshold {
            return;
        }
        let Err(index) = self.sorted.binary_search(&hash) else {
            return;
        };
        if index == self.capacity {
            self.threshold = hash.into();
            return;
        }
        if self.sorted.len() == self.capacity {
            self.threshold = self.sorted.pop().map_or(HASHES, u64::from);
        }
        bounded::insert(&mut self.sorted, index, hash, self.capacity);
    }

    /// The number of distinct keys so far.
    pub fn estimate(&self) -> f64 {
        self.sorted.len() as f64 * HASHES as f64 / self.threshold as f64
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        bounded::heap_bytes(&self.sorted)
    }
}
