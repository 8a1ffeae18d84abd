//! Samples positions of a stream (Alon, Matias and Szegedy, 1996).
//!
//! Pick a position uniformly, and let r count its key from there to the end. Over one key's
//! positions r takes each value from 1 to the key's count, so f(r) − f(r − 1) telescopes, and its
//! mean is Σ f(count) / length for any f with f(0) = 0.
//!
//! A sample stores only the count up to the next sample of the same key, so an item updates one
//! counter even where one key holds nearly every sample.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};

use crate::bounded;
use crate::hash::mix;

/// Uniformly sampled positions with their suffix counts, in 8 bytes each.
#[derive(Clone)]
pub struct Ams {
    salt: u64,
    capacity: usize,
    length: u64,
    expected_length: Option<u64>,
    rng: Xoshiro256PlusPlus,
    /// Ordered by fingerprint, then by position.
    samples: Vec<Sample>,
}

#[derive(Clone, Copy)]
struct Sample {
    fingerprint: u32,
    until_next: u32,
}

impl Ams {
    /// Keeps the positions in a reservoir, so the stream may end anywhere.
    pub fn new(samples: usize, rng: &mut impl Rng) -> Self {
        Self {
            salt: rng.next_u64(),
            capacity: samples,
            length: 0,
            expected_length: None,
            rng: Xoshiro256PlusPlus::from_rng(rng),
            samples: Vec::new(),
        }
    }

    /// Chooses the positions among the first `length`, and never replaces one.
    pub fn with_length(samples: usize, length: u64, rng: &mut impl Rng) -> Self {
        Self {
            expected_length: Some(length),
            ..Self::new(samples, rng)
        }
    }

    /// Takes in one item of the stream.
    pub fn insert(&mut self, key: u64) {
        let sampled = self.make_room();
        self.length += 1;
        let fingerprint = self.fingerprint(key);
        let end = self
            .samples
            .partition_point(|sample| sample.fingerprint <= fingerprint);
        if sampled {
            let sample = Sample {
                fingerprint,
                until_next: 1,
            };
            bounded::insert(&mut self.samples, end, sample, self.capacity);
        } else {
            self.credit_sample_before(end, fingerprint, 1);
        }
    }

    /// Decides whether the next position is sampled, and if so leaves a slot free for it.
    fn make_room(&mut self) -> bool {
        let free = (self.capacity - self.samples.len()) as u64;
        if let Some(expected) = self.expected_length {
            let to_come = expected.saturating_sub(self.length);
            return to_come > 0 && self.rng.random_range(0..to_come) < free;
        }
        if free > 0 {
            return true;
        }
        let slot = self.rng.random_range(0..=self.length);
        if slot >= self.capacity as u64 {
            return false;
        }
        let evicted = self.samples.remove(slot as usize);
        self.credit_sample_before(slot as usize, evicted.fingerprint, evicted.until_next);
        true
    }

    fn credit_sample_before(&mut self, index: usize, fingerprint: u32, count: u32) {
        if let Some(sample) = self.samples[..index].last_mut()
            && sample.fingerprint == fingerprint
        {
            sample.until_next = sample.until_next.saturating_add(count);
        }
    }

    /// The short hash under which [`Self::suffix_counts`] reports `key`.
    pub fn fingerprint(&self, key: u64) -> u32 {
        mix(key, self.salt) as u32
    }

    /// Each sampled position's fingerprint, and how often its key came from there on (r).
    pub fn suffix_counts(&self) -> impl Iterator<Item = (u32, u64)> {
        let keys = self.samples.chunk_by(|a, b| a.fingerprint == b.fingerprint);
        keys.flat_map(|samples| {
            samples.iter().rev().scan(0, |suffix, sample| {
                *suffix += u64::from(sample.until_next);
                Some((sample.fingerprint, *suffix))
            })
        })
    }

    /// Estimates Σ count × log₂ count over the keys, the stream's entropy norm.
    pub fn entropy_norm(&self) -> f64 {
        let terms = self.suffix_counts().map(|(_, suffix)| norm_step(suffix));
        self.length as f64 * mean(terms).unwrap_or(0.0)
    }

    /// The number of items taken in.
    pub fn length(&self) -> u64 {
        self.length
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        bounded::heap_bytes(&self.samples)
    }
}

/// What a key that came `count` times adds to the entropy norm.
pub(crate) fn norm(count: u64) -> f64 {
    count as f64 * libm::log2(count.max(1) as f64)
}

/// What a key's `count`-th item adds to the entropy norm.
pub(crate) fn norm_step(count: u64) -> f64 {
    norm(count) - norm(count - 1)
}

pub(crate) fn mean(terms: impl Iterator<Item = f64>) -> Option<f64> {
    let (count, sum) = terms.fold((0.0, 0.0), |(count, sum), term| (count + 1.0, sum + term));
    (count > 0.0).then(|| sum / count)
}
