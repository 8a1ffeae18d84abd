//! Sampling with unequal probabilities in one pass, after Busnel and Tillé, "Attack-tolerant
//! unequal probability sampling methods over sliding window for distributed streams" (ICCDA 2020).
//!
//! Each unit arrives with a mass, its inclusion probability. Undecided units trade mass at random
//! until one of them has none and is dropped, or has 1 and is selected. A trade keeps every unit's
//! expected mass, so inclusion probabilities are exact, and it keeps the total, so the sample's
//! size is too. Neighbours compete with each other, which spreads the sample along the stream.
//!
//! ```
//! use peerlot_sampler::pivotal::{Method, Sampler, inclusion_probabilities};
//!
//! let rng = &mut rand::rng();
//! let probabilities = inclusion_probabilities(&[1.0, 3.0, 40.0], 2)?;
//! assert_eq!(probabilities, [0.25, 0.75, 1.0]);
//!
//! let mut sampler = Sampler::new(Method::Fuller)?;
//! for (name, probability) in ["small", "medium", "huge"].into_iter().zip(probabilities) {
//!     sampler.push(name, probability, rng)?;
//! }
//! assert_eq!(sampler.finish(rng).len(), 2);
//! # Ok::<(), peerlot_sampler::pivotal::Error>(())
//! ```

mod estimate;
mod pass;
mod step;
mod weights;
mod window;

use rand::{Rng, RngExt};

pub use estimate::{Estimate, hajek_mean, horvitz_thompson_total};
use pass::{Pass, Undecided};
pub use step::Step;
pub use weights::inclusion_probabilities;
pub use window::Window;

/// Probabilities that add up to within this of a whole number were meant to add up to it.
/// Rounding moves the total by about 1e-16 a unit, so this covers billions of units.
const DRIFT: f64 = 1e-6;

/// Who trades mass with whom. All methods give the same inclusion probabilities; they differ in
/// which units are selected together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// The one undecided unit meets the next: the best spread, and the easiest to predict.
    OrderedPivotal,
    /// Ordered pivotal in a random order, so without spread. It has to hold every unit until the
    /// stream or group ends.
    RandomPivotal,
    /// Ordered pivotal with the borders of its strata shifted at random.
    Fuller,
    /// `r` undecided units trade at a time. More are harder to predict, and spread less.
    Multivotal {
        /// How they trade.
        step: Step,
        /// At least 2, which gives [`OrderedPivotal`](Self::OrderedPivotal).
        r: usize,
    },
    /// Multivotal with Fuller's random shift.
    GeneralisedFuller {
        /// How they trade.
        step: Step,
        /// At least 2, which gives [`Fuller`](Self::Fuller).
        r: usize,
    },
}

/// A selected item, with what an estimator needs to know about it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unit<T> {
    /// What was pushed.
    pub item: T,
    /// The chance that it had of being selected, the paper's π.
    pub probability: f64,
}

/// An argument that no sample can be drawn from.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A trade needs two units.
    #[error("r is {0}; expected at least 2")]
    TooFewRivals(usize),
    /// A probability is outside 0 to 1, or NaN.
    #[error("an inclusion probability is {0}; expected 0 to 1")]
    Probability(f64),
    /// A weight is negative, infinite or NaN.
    #[error("a weight is {0}; expected a finite number, 0 or more")]
    Weight(f64),
    /// A [`Window`] was given [`Method::RandomPivotal`].
    #[error("the random pivotal method holds the whole stream, so it cannot slide")]
    CannotSlide,
}

/// Draws one sample from a stream.
///
/// The sample's size is the sum of the probabilities, rounded up or down at random if that is not
/// whole. Beside the sample it holds fewer than `4 * r` units, except under random pivotal.
#[derive(Clone, Debug)]
pub struct Sampler<T> {
    within_group: Pass<T>,
    across_groups: Pass<T>,
    selected: Vec<Unit<T>>,
}

impl<T> Sampler<T> {
    /// A sampler that has seen nothing.
    pub fn new(method: Method) -> Result<Self, Error> {
        Ok(Self {
            within_group: Pass::new(method)?,
            across_groups: Pass::new(method)?,
            selected: Vec::new(),
        })
    }

    /// Takes the next unit. After an error the sampler is as it was.
    #[inline]
    pub fn push(&mut self, item: T, probability: f64, rng: &mut impl Rng) -> Result<(), Error> {
        if !(0.0..=1.0).contains(&probability) {
            return Err(Error::Probability(probability));
        }
        let unit = Undecided {
            unit: Unit { item, probability },
            mass: probability,
        };
        self.within_group.push(unit, rng, &mut self.selected);
        Ok(())
    }

    /// Makes a group of the units pushed since the last call.
    ///
    /// A group's part of the sample is the sum of its probabilities, rounded up or down, which is
    /// as even as any design can be: its units trade among themselves until one is left, and only
    /// that one meets other groups. Merely sorting by group can miss by one more on either side.
    pub fn end_group(&mut self, rng: &mut impl Rng) {
        if let Some(last) = self.within_group.settle(rng, &mut self.selected) {
            self.across_groups.push(last, rng, &mut self.selected);
        }
    }

    /// Takes out the units that are selected so far, for a stream too long to keep its sample.
    pub fn drain(&mut self) -> impl Iterator<Item = Unit<T>> {
        self.selected.drain(..)
    }

    /// Ends the stream, and returns the selected units that were not drained.
    pub fn finish(mut self, rng: &mut impl Rng) -> Vec<Unit<T>> {
        self.end_group(rng);
        if let Some(last) = self.across_groups.settle(rng, &mut self.selected)
            && rng.random_range(DRIFT..1.0 - DRIFT) < last.mass
        {
            self.selected.push(last.unit);
        }
        self.selected
    }
}
