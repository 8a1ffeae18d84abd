//! The trades. Each takes masses strictly between 0 and 1, keeps their sum and each one's
//! expectation, and brings at least one of them to 0 or 1.

use rand::{Rng, RngExt};

/// How more than two units trade mass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// One unit takes all it can from the others. This spreads the sample best.
    Brewer,
    /// One unit gives all it can to the others.
    ComplementaryBrewer,
    /// The masses move along a random line until one of them reaches 0 or 1.
    RandomDirection,
}

impl Step {
    pub(super) fn apply(self, masses: &mut Vec<f64>, rng: &mut impl Rng) {
        let complement = |masses: &mut [f64]| masses.iter_mut().for_each(|m| *m = 1.0 - *m);
        match (self, &mut masses[..]) {
            (_, [first, second]) => [*first, *second] = duel([*first, *second], 1.0, rng),
            (Self::Brewer, masses) => brewer(masses, rng),
            (Self::ComplementaryBrewer, masses) => {
                complement(masses);
                brewer(masses, rng);
                complement(masses);
            }
            (Self::RandomDirection, _) => random_direction(masses, rng),
        }
    }
}

/// The pivotal step: the winner takes as much as it can, up to `prize`, and the loser the rest.
pub(super) fn duel([first, second]: [f64; 2], prize: f64, rng: &mut impl Rng) -> [f64; 2] {
    let won = (first + second).min(prize);
    let lost = first + second - won;
    if rng.random::<f64>() * (won - lost) < first - lost {
        [won, lost]
    } else {
        [lost, won]
    }
}

fn brewer(masses: &mut [f64], rng: &mut impl Rng) {
    let total: f64 = masses.iter().sum();
    let won = total.min(1.0);
    let odds = |&mass: &f64| mass * (total - mass) / (won - mass);
    let mut ticket = rng.random::<f64>() * masses.iter().map(odds).sum::<f64>();
    let winner = masses.iter().position(|mass| {
        ticket -= odds(mass);
        ticket < 0.0
    });
    let winner = winner.unwrap_or(masses.len() - 1);
    let shrink = (total - won) / (total - masses[winner]);
    masses.iter_mut().for_each(|mass| *mass *= shrink);
    masses[winner] = won;
}

/// The Box-Muller transform. `rand_distr` would link the system's maths library.
fn standard_normal(rng: &mut impl Rng) -> f64 {
    let radius = (-2.0 * libm::log(1.0 - rng.random::<f64>())).sqrt();
    radius * libm::cos(std::f64::consts::TAU * rng.random::<f64>())
}

fn random_direction(scratch: &mut Vec<f64>, rng: &mut impl Rng) {
    let count = scratch.len();
    scratch.extend((0..count).map(|_| standard_normal(rng)));
    let (masses, direction) = scratch.split_at_mut(count);
    let mean = direction.iter().sum::<f64>() / count as f64;
    // How far the masses can go along the direction, and against it.
    let (mut along, mut against) = (f64::INFINITY, f64::INFINITY);
    for (mass, slope) in masses.iter().zip(direction.iter_mut()) {
        *slope -= mean;
        let (to_one, to_zero) = ((1.0 - mass) / *slope, -mass / *slope);
        along = along.min(to_one.max(to_zero));
        against = against.min(-to_one.min(to_zero));
    }
    let goes_along = rng.random::<f64>() * (along + against) < against;
    let distance = if goes_along { along } else { -against };
    for (mass, slope) in masses.iter_mut().zip(direction) {
        *mass += distance * *slope;
    }
    scratch.truncate(count);
}
