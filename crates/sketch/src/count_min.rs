//! The Count-Min sketch of Cormode and Muthukrishnan, which is Algorithm 2 of Anceaume, Busnel and
//! Sericola, "Uniform node sampling service robust against collusions of malicious nodes" (2013).
//!
//! Each row hashes a key to one counter. Collisions only add, so the least of a key's counters is
//! the best estimate, and it is never below the true count.

use crate::hash::column;

/// Counts of keys in `depth` (the paper's s) rows of `width` (k) counters.
#[derive(Clone)]
pub struct CountMin {
    width: usize,
    counters: Vec<u64>,
    least: u64,
    /// How many counters equal `least`; the matrix is scanned only when none is left.
    at_least: usize,
}

impl CountMin {
    /// An empty sketch. A width or depth of zero counts as one.
    pub fn new(width: usize, depth: usize) -> Self {
        let width = width.max(1);
        let cells = width * depth.max(1);
        Self {
            width,
            counters: vec![0; cells],
            least: 0,
            at_least: cells,
        }
    }

    /// Counts one sighting, and returns the key's new estimate.
    pub fn add(&mut self, key: u64) -> u64 {
        let mut estimate = u64::MAX;
        for (salt, row) in (0..).zip(self.counters.chunks_exact_mut(self.width)) {
            let counter = &mut row[column(key, salt, self.width)];
            self.at_least -= usize::from(*counter == self.least);
            *counter += 1;
            estimate = estimate.min(*counter);
        }
        if self.at_least == 0 {
            self.least += 1;
            self.at_least = self
                .counters
                .iter()
                .filter(|&&count| count == self.least)
                .count();
        }
        estimate
    }

    /// How often the key was seen, or more.
    pub fn estimate(&self, key: u64) -> u64 {
        (0..)
            .zip(self.counters.chunks_exact(self.width))
            .map(|(salt, row)| row[column(key, salt, self.width)])
            .fold(u64::MAX, u64::min)
    }

    /// The least counter of the whole matrix.
    pub fn least(&self) -> u64 {
        self.least
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: prop::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn it_never_undercounts_and_knows_its_least_counter(
            keys in prop::collection::vec(0..40u64, 0..400),
        ) {
            let mut sketch = CountMin::new(5, 3);
            for &key in &keys {
                prop_assert_eq!(sketch.add(key), sketch.estimate(key));
                prop_assert_eq!(Some(&sketch.least()), sketch.counters.iter().min());
            }
            for key in 0..40 {
                let count = keys.iter().filter(|&&other| other == key).count() as u64;
                prop_assert!(sketch.estimate(key) >= count);
            }
        }
    }
}
