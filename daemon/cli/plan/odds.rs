//! The odds that a uniform sample holds too many hostile peers: tails of the hypergeometric law.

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

    /// The smallest sample, from `floor` up, at and above which `chance_unfair` is at most `risk`.
    pub fn least_sample(&self, floor: u64, tolerance: f64, risk: f64) -> u64 {
        // The chance falls in a sawtooth, as the count allowed is whole. A tooth is about this wide.
        let tooth = (1.0 / tolerance).ceil() as u64;
        let is_enough = |size: u64| {
            (size..self.peers.min(size + tooth)).all(|n| self.chance_unfair(n, tolerance) <= risk)
        };
        let (mut low, mut enough) = (floor.min(self.peers), self.peers);
        while low < enough {
            let middle = low.midpoint(enough);
            if is_enough(middle) {
                enough = middle;
            } else {
                low = middle + 1;
            }
        }
        enough
    }

    /// The chance of `least` or more hostile peers in a sample, where `least` is above the mean.
    fn chance_at_least(&self, sample: u64, least: u64) -> f64 {
        let (honest, all) = (self.peers - self.hostile, ln_choose(self.peers, sample));
        let mut sum = 0.0;
        for hostile in least..=sample.min(self.hostile) {
            let ways = ln_choose(self.hostile, hostile) + ln_choose(honest, sample - hostile);
            let term = (ways - all).exp();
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
        return ((2..=n).product::<u64>() as f64).ln();
    }
    let n = n as f64;
    n * n.ln() - n
        + (std::f64::consts::TAU * n).ln() / 2.0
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
    fn every_sample_from_the_least_up_is_fair_enough_and_the_one_below_is_not() {
        for (peers, hostile) in [(99, 10), (999, 3), (999, 200), (1999, 810), (500, 497)] {
            for (tolerance, risk) in [(0.05, 1e-3), (0.02, 1e-6), (0.2, 1e-4)] {
                let population = population(peers, hostile);
                let is_unfair = |&size: &u64| population.chance_unfair(size, tolerance) > risk;
                let last_unfair = (1..=peers).rev().find(is_unfair).unwrap();
                let least = population.least_sample(1, tolerance, risk);
                assert_eq!(least, last_unfair + 1, "{peers} {hostile} {tolerance}");
            }
        }
    }
}
