//! The odds that a uniform sample holds too many hostile peers: tails of the hypergeometric law.

use std::ops::RangeInclusive;

/// What one honest node samples from.
pub struct Population {
    pub peers: u64,
    pub hostile: u64,
}

impl Population {
    pub fn hostile_share(&self) -> f64 {
        self.hostile as f64 / self.peers as f64
    }

    /// The chance that a sample is wholly hostile, or over the fair share by more than `tolerance`.
    pub fn chance_unfair(&self, sample: u64, tolerance: f64) -> f64 {
        // The small term keeps a share that is exactly at the limit from rounding to over it.
        let allowed = ((self.hostile_share() + tolerance) * sample as f64 + 1e-9) as u64;
        self.chance_at_least(sample, sample.min(allowed + 1))
    }

    pub fn chance_wholly_hostile(&self, sample: u64) -> f64 {
        self.chance_at_least(sample, sample)
    }

    /// The smallest of `sizes` from which up `chance_unfair` is at most `risk`.
    ///
    /// The count allowed is whole, so the chance falls in a sawtooth and bisection would not do.
    pub fn least_sample(
        &self,
        sizes: RangeInclusive<u64>,
        tolerance: f64,
        risk: f64,
    ) -> Option<u64> {
        let is_enough = |&size: &u64| self.chance_unfair(size, tolerance) <= risk;
        sizes.rev().take_while(is_enough).last()
    }

    /// The chance of `least` or more hostile peers in a sample, where `least` is above the mean.
    fn chance_at_least(&self, sample: u64, least: u64) -> f64 {
        let (honest, all) = (self.peers - self.hostile, ln_choose(self.peers, sample));
        let mut sum = 0.0;
        for hostile in least..=sample.min(self.hostile) {
            let ways = ln_choose(self.hostile, hostile) + ln_choose(honest, sample - hostile);
            let term = libm::exp(ways - all);
            sum += term;
            if term <= sum * 1e-12 {
                break;
            }
        }
        sum
    }
}

fn ln_choose(n: u64, k: u64) -> f64 {
    ln_factorial(n) - ln_factorial(k) - ln_factorial(n - k)
}

/// By Stirling's series, which from 20 up is good to nine digits.
fn ln_factorial(n: u64) -> f64 {
    if n < 20 {
        return libm::log((2..=n).product::<u64>() as f64);
    }
    let n = n as f64;
    n * libm::log(n) - n
        + libm::log(std::f64::consts::TAU * n) / 2.0
        + (1.0 - 1.0 / (30.0 * n * n)) / (12.0 * n)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn population(peers: u64, hostile: u64) -> Population {
        Population { peers, hostile }
    }

    #[test]
    fn the_odds_are_those_of_rs_phyper() {
        for (found, expected) in [
            (population(10, 4).chance_wholly_hostile(3), 1.0 / 30.0),
            // phyper(32, 200, 800, 128, lower.tail = FALSE)
            (
                population(1000, 200).chance_unfair(128, 0.05),
                5.3961755e-02,
            ),
            // phyper(358, 3e5, 7e5, 1024, lower.tail = FALSE)
            (
                population(1_000_000, 300_000).chance_unfair(1024, 0.05),
                2.7619911e-04,
            ),
        ] {
            assert!((found / expected - 1.0).abs() < 1e-6, "{found} {expected}");
        }
        assert_eq!(population(1000, 200).chance_unfair(1000, 0.01), 0.0);
        assert_eq!(population(1000, 200).chance_wholly_hostile(201), 0.0);
    }

    #[test]
    fn the_least_sample_lies_past_the_last_tooth() {
        let population = population(9999, 2000);
        assert!(population.chance_unfair(600, 0.05) < 0.001);
        assert_eq!(population.least_sample(1..=9999, 0.05, 0.001), Some(612));
        assert_eq!(population.least_sample(1..=500, 0.05, 0.001), None);
    }
}
