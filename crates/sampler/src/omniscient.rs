//! The omniscient sampler: Algorithm 1 of Anceaume, Busnel and Sericola, "Uniform node sampling
//! service robust against collusions of malicious nodes" (DSN 2013).
//!
//! It is told how often each id occurs, and admits an id with probability (the rarest id's count)
//! / (its own count). Every id then enters at the same rate, and the memory tends to a uniform
//! sample (the paper's Theorem 4). No real node knows those counts; this is the ideal to compare
//! with.

use std::hash::Hash;

use foldhash::HashMap;
use rand::{Rng, RngExt};

use crate::Memory;

/// A node sampler that knows its stream's frequencies in advance.
#[derive(Clone)]
pub struct OmniscientSampler<K> {
    memory: Memory<K, ()>,
    counts: HashMap<K, u64>,
    rarest: u64,
}

impl<K: Hash + Eq> OmniscientSampler<K> {
    /// An empty sampler of `memory` ids (the paper's c), told each id's number of occurrences.
    pub fn new(
        memory: usize,
        counts: impl IntoIterator<Item = (K, u64)>,
        rng: &mut impl Rng,
    ) -> Self {
        let counts: HashMap<_, _> = counts.into_iter().filter(|&(_, n)| n > 0).collect();
        Self {
            memory: Memory::new(memory, rng),
            rarest: counts.values().copied().min().unwrap_or(1),
            counts,
        }
    }

    /// Takes one sighting. An id that it was not told about counts as one of the rarest.
    pub fn hear(&mut self, id: K, rng: &mut impl Rng) {
        let count = self.counts.get(&id).copied().unwrap_or(self.rarest);
        if !self.memory.is_full() || rng.random_range(0..count) < self.rarest {
            self.memory.insert(id, (), rng);
        }
    }

    /// The sample.
    pub fn memory(&self) -> &Memory<K, ()> {
        &self.memory
    }
}
