//! AnKLe (Anceaume, Busnel and Gambs): a stream's Kullback-Leibler divergence from uniform.
//!
//! For m items over n distinct keys the divergence is log n − log m + F/m, where F is the entropy
//! norm Σ count × log count. [`Bjkst`] gives n, [`MisraGries`] gives the frequent keys' part of F,
//! and [`Ams`] samples the rest.
//!
//! As printed, the sampled part is an average over the non-zero terms scaled to the whole stream,
//! so frequent keys count twice and keys seen once not at all; a fitted factor then shrinks the
//! sum. [`Ankle`] splits the *positions* instead. A counter has seen its key's last s items
//! exactly, and those add s log s. Every other position is left to the samples that fell on such
//! positions, scaled by their exact number. Each item then counts once, and no factor is needed.

use foldhash::{HashMap, HashSet};
use rand::Rng;

use crate::ams::{mean, norm, norm_step};
use crate::{Ams, Bjkst, Frequent, MisraGries};

// Together just under 64 KiB, split so that the two sampling errors are about equal, 0.02 bit each.
const DISTINCT_HASHES: usize = 5120;
const POSITIONS: usize = 4608;
/// Holds every key with more than 0.21% of the stream.
const COUNTERS: usize = 480;

/// The mended estimator: at most 64 KiB, allocated as needed, for a stream of any length.
///
/// It is exact on up to 4,608 items, and on any number of items over up to 480 keys.
#[derive(Clone)]
pub struct Ankle {
    distinct: Bjkst,
    frequent: MisraGries,
    positions: Ams,
}

impl Ankle {
    /// An estimator that has seen nothing.
    pub fn new(rng: &mut impl Rng) -> Self {
        Self::around(Ams::new(POSITIONS, rng), rng)
    }

    fn around(positions: Ams, rng: &mut impl Rng) -> Self {
        Self {
            distinct: Bjkst::new(DISTINCT_HASHES, rng),
            frequent: MisraGries::new(COUNTERS),
            positions,
        }
    }

    /// Takes in one item of the stream.
    pub fn insert(&mut self, key: u64) {
        self.distinct.insert(key);
        self.frequent.insert(key);
        self.positions.insert(key);
    }

    /// The divergence of the stream so far from the uniform law on its own keys; 0 while empty.
    pub fn divergence_bits(&self) -> f64 {
        let counted: HashMap<u32, u64> = self
            .frequent()
            .iter()
            .map(|held| (self.positions.fingerprint(held.key), held.seen.into()))
            .collect();
        let seen = || self.frequent().iter().map(|held| u64::from(held.seen));
        let uncounted = self.length() - seen().sum::<u64>();
        let steps = self
            .positions
            .suffix_counts()
            .filter(|(fingerprint, suffix)| suffix > counted.get(fingerprint).unwrap_or(&0))
            .map(|(_, suffix)| norm_step(suffix));
        let sampled = uncounted as f64 * mean(steps).unwrap_or(0.0);
        let estimate = self.divergence_given(seen().map(norm).sum::<f64>() + sampled);
        // Sampling noise can push a nearly uniform stream below zero, where no divergence lies.
        estimate.max(0.0)
    }

    fn divergence_given(&self, entropy_norm: f64) -> f64 {
        match self.length() as f64 {
            0.0 => 0.0,
            length => libm::log2(self.distinct() / length) + entropy_norm / length,
        }
    }

    /// The estimated number of distinct keys.
    pub fn distinct(&self) -> f64 {
        self.distinct.estimate()
    }

    /// The number of items taken in.
    pub fn length(&self) -> u64 {
        self.positions.length()
    }

    /// The keys that may be frequent, with lower bounds on their counts.
    pub fn frequent(&self) -> &[Frequent] {
        self.frequent.frequent()
    }

    /// All the memory held now, spare capacity included.
    pub fn state_bytes(&self) -> usize {
        size_of::<Self>()
            + self.distinct.heap_bytes()
            + self.frequent.heap_bytes()
            + self.positions.heap_bytes()
    }
}

/// The paper's Algorithm 1 as printed, with the same memory as [`Ankle`], for comparison.
#[derive(Clone)]
pub struct PrintedAnkle(Ankle);

impl PrintedAnkle {
    /// An estimator for a stream of exactly `length` items.
    pub fn new(length: u64, rng: &mut impl Rng) -> Self {
        Self(Ankle::around(Ams::with_length(POSITIONS, length, rng), rng))
    }

    /// Takes in one item of the stream.
    pub fn insert(&mut self, key: u64) {
        self.0.insert(key);
    }

    /// The estimate, once the whole stream is in.
    pub fn divergence_bits(&self) -> f64 {
        let (frequent, positions) = (self.0.frequent(), &self.0.positions);
        let length = self.0.length() as f64;
        let counted: HashSet<u32> = frequent
            .iter()
            .map(|held| positions.fingerprint(held.key))
            .collect();
        let non_zero = positions
            .suffix_counts()
            .filter(|(fingerprint, suffix)| *suffix > 1 && !counted.contains(fingerprint))
            .map(|(_, suffix)| length * norm_step(suffix));
        let sampled = mean(non_zero).unwrap_or(0.0);
        let exact: f64 = frequent.iter().map(|held| norm(held.counter.into())).sum();
        let factor = 1.0 - ((sampled.min(exact) - length) / (10.0 * length)).max(0.0);
        self.0.divergence_given(factor * (sampled + exact))
    }
}
