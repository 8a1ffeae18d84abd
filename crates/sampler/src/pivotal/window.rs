//! The sliding-window form: a sample of only the latest units of an endless stream.
//!
//! The methods decide locally, so the part of the stream's sample that falls in the window is a
//! sample of the window. Nothing is redrawn; selected units are just forgotten as they expire.

use std::collections::VecDeque;

use rand::Rng;

use super::{Error, Method, Sampler, Unit};

/// A sample of the last `length` units pushed.
///
/// It holds the sum of their probabilities plus at most `3 * r` units, however long the stream.
#[derive(Clone, Debug)]
pub struct Window<T> {
    length: u64,
    pushed: u64,
    /// Items are paired with their position in the stream.
    sampler: Sampler<(u64, T)>,
    /// Oldest first.
    selected: VecDeque<Unit<(u64, T)>>,
}

impl<T> Window<T> {
    /// An empty window. It takes every method but [`Method::RandomPivotal`].
    pub fn new(length: u64, method: Method) -> Result<Self, Error> {
        if method == Method::RandomPivotal {
            return Err(Error::CannotSlide);
        }
        Ok(Self {
            length,
            pushed: 0,
            sampler: Sampler::new(method)?,
            selected: VecDeque::new(),
        })
    }

    /// Takes the next unit. For about `n` units of equal weight, pass `n / length`.
    pub fn push(&mut self, item: T, probability: f64, rng: &mut impl Rng) -> Result<(), Error> {
        self.sampler.push((self.pushed, item), probability, rng)?;
        self.pushed += 1;
        for unit in self.sampler.drain() {
            let place = self.selected.partition_point(|u| u.item.0 < unit.item.0);
            self.selected.insert(place, unit);
        }
        let start = self.start();
        while self.selected.pop_front_if(|u| u.item.0 < start).is_some() {}
        Ok(())
    }

    /// How many units the sample stands for: `length`, once that many have been pushed.
    pub fn covered(&self) -> u64 {
        self.pushed.min(self.length)
    }

    /// The sample, oldest first. Every unit of the window is in it with its own probability.
    ///
    /// The few undecided units are settled on a copy, so looking reveals nothing of their fate.
    pub fn sample(&self, rng: &mut impl Rng) -> Vec<Unit<T>>
    where
        T: Clone,
    {
        let mut units = self.sampler.clone().finish(rng);
        units.retain(|unit| unit.item.0 >= self.start());
        units.extend(self.selected.iter().cloned());
        units.sort_by_key(|unit| unit.item.0);
        let without_position = |unit: Unit<(u64, T)>| Unit {
            item: unit.item.1,
            probability: unit.probability,
        };
        units.into_iter().map(without_position).collect()
    }

    fn start(&self) -> u64 {
        self.pushed - self.covered()
    }
}
