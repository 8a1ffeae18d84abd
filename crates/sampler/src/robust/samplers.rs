//! The two samplers.

use rand::{Rng, RngExt};

use super::SizingError;

/// Keeps each item independently, with one probability.
#[derive(Clone, Debug)]
pub struct Bernoulli<T> {
    rate: f64,
    items: Vec<T>,
}

impl<T> Bernoulli<T> {
    /// An empty sample that keeps items with probability `rate` (the paper's p).
    pub fn new(rate: f64) -> Result<Self, SizingError> {
        if !(0.0..=1.0).contains(&rate) {
            return Err(SizingError::Rate(rate));
        }
        let items = Vec::new();
        Ok(Self { rate, items })
    }

    /// Offers the next item of the stream, and returns whether it was kept.
    pub fn offer(&mut self, item: T, rng: &mut impl Rng) -> bool {
        let kept = rng.random_bool(self.rate);
        if kept {
            self.items.push(item);
        }
        kept
    }

    /// The sample, in stream order.
    pub fn items(&self) -> &[T] {
        &self.items
    }
}

/// Keeps a uniform sample of a fixed size from a stream of any length (Vitter's Algorithm R).
#[derive(Clone, Debug)]
pub struct Reservoir<T> {
    size: usize,
    offered: u64,
    items: Vec<T>,
}

impl<T> Reservoir<T> {
    /// An empty sample that grows to `size` items (the paper's k).
    pub fn new(size: usize) -> Self {
        Self {
            size,
            offered: 0,
            items: Vec::new(),
        }
    }

    /// Offers the next item of the stream, and returns whether it was kept.
    pub fn offer(&mut self, item: T, rng: &mut impl Rng) -> bool {
        self.offered += 1;
        if self.items.len() < self.size {
            self.items.push(item);
            if self.items.len() == self.size {
                self.items.shrink_to_fit();
            }
            return true;
        }
        let slot = rng.random_range(0..self.offered);
        let kept = slot < self.size as u64;
        if kept {
            self.items[slot as usize] = item;
        }
        kept
    }

    /// The sample, in no particular order.
    pub fn items(&self) -> &[T] {
        &self.items
    }

    /// The length of the stream so far.
    pub fn offered(&self) -> u64 {
        self.offered
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    #[test]
    fn both_samplers_keep_every_position_equally_often() {
        let rng = &mut StdRng::seed_from_u64(1);
        let mut kept = [[0; 20]; 2];
        for _ in 0..10_000 {
            let (mut reservoir, mut bernoulli) = (Reservoir::new(5), Bernoulli::new(0.25).unwrap());
            for item in 0..20 {
                let in_reservoir = reservoir.offer(item, rng);
                assert_eq!(in_reservoir, reservoir.items().contains(&item));
                let in_bernoulli = bernoulli.offer(item, rng);
                assert_eq!(in_bernoulli, bernoulli.items().contains(&item));
            }
            assert_eq!((reservoir.items().len(), reservoir.offered()), (5, 20));
            for (kept, items) in kept.iter_mut().zip([reservoir.items(), bernoulli.items()]) {
                items.iter().for_each(|&item| kept[item] += 1);
            }
        }
        let even = kept.as_flattened().iter().all(|n| (2330..2670).contains(n));
        assert!(even, "{kept:?}");
    }

    #[test]
    fn a_rate_that_is_no_probability_is_refused() {
        for rate in [-0.1, 1.1, f64::NAN] {
            assert!(Bernoulli::<u8>::new(rate).is_err());
        }
    }
}
