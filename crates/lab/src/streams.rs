//! Synthetic id streams, and the exact measures that samplers and estimators are judged by.
//!
//! Every stream has `length` ids from `0..population`. A law with an unbounded tail is cut off
//! at the population.

use rand::distr::weighted::WeightedIndex;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

/// Every id is equally likely.
pub fn uniform(length: usize, population: u64, rng: &mut impl Rng) -> Vec<u64> {
    (0..length)
        .map(|_| rng.random_range(0..population))
        .collect()
}

/// Id `i` has a weight of `1 / (i + 1)^exponent`.
pub fn zipf(length: usize, population: u64, exponent: f64, rng: &mut impl Rng) -> Vec<u64> {
    from_ratios(length, population, |i| (i / (i + 1.0)).powf(exponent), rng)
}

/// Ids follow a Poisson law: a narrow hump around `mean`.
pub fn poisson(length: usize, population: u64, mean: f64, rng: &mut impl Rng) -> Vec<u64> {
    from_ratios(length, population, |i| mean / i, rng)
}

/// Ids follow a Pascal law, the failures before `successes` successes: a wide hump with `mean`.
pub fn pascal(
    length: usize,
    population: u64,
    successes: u32,
    mean: f64,
    rng: &mut impl Rng,
) -> Vec<u64> {
    let successes = f64::from(successes);
    let failure = mean / (mean + successes);
    let ratio = |i| failure * (i + successes - 1.0) / i;
    from_ratios(length, population, ratio, rng)
}

/// The peak attack: id 0 comes `peak` times and every other id `others` times, shuffled.
pub fn peak(population: u64, peak: usize, others: usize, rng: &mut impl Rng) -> Vec<u64> {
    let mut stream = vec![0; peak];
    stream.extend((1..population).flat_map(|id| std::iter::repeat_n(id, others)));
    stream.shuffle(rng);
    stream
}

/// Draws from the law in which id `i` is `ratio(i)` times as likely as id `i - 1`.
fn from_ratios(
    length: usize,
    population: u64,
    ratio: impl Fn(f64) -> f64,
    rng: &mut impl Rng,
) -> Vec<u64> {
    // Logarithms, because a Poisson weight overflows long before its mean.
    let mut logs = vec![0.0];
    for id in 1..population {
        logs.push(logs[logs.len() - 1] + ratio(id as f64).ln());
    }
    let highest = logs.iter().copied().fold(0.0, f64::max);
    let law = WeightedIndex::new(logs.iter().map(|log| (log - highest).exp()))
        .expect("the highest weight is 1");
    (0..length).map(|_| rng.sample(&law) as u64).collect()
}

/// How often each id occurs, indexed by id, up to the highest that does.
pub fn counts(stream: &[u64]) -> Vec<u64> {
    let mut counts = vec![0; stream.iter().max().map_or(0, |&id| id as usize + 1)];
    for &id in stream {
        counts[id as usize] += 1;
    }
    counts
}

/// The number of ids that occur.
pub fn distinct(stream: &[u64]) -> usize {
    counts(stream).iter().filter(|&&count| count > 0).count()
}

/// The Kullback-Leibler divergence, in bits, from the uniform law on the stream's own ids.
pub fn divergence_bits(stream: &[u64]) -> f64 {
    divergence_bits_over(stream, distinct(stream))
}

/// The Kullback-Leibler divergence, in bits, from the uniform law on `population` ids.
///
/// A sampler's output is judged over its input's population, so that losing ids counts against it.
pub fn divergence_bits_over(stream: &[u64], population: usize) -> f64 {
    let shares = counts(stream)
        .into_iter()
        .filter(|&count| count > 0)
        .map(|count| count as f64 / stream.len() as f64);
    let terms = shares.map(|share| share * (share * population as f64).log2());
    // Rounding can leave a uniform stream a hair below zero.
    terms.fold(0.0, |sum, term| sum + term).max(0.0)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    fn mean_and_variance(stream: &[u64]) -> (f64, f64) {
        let average = |f: &dyn Fn(f64) -> f64| {
            stream.iter().map(|&id| f(id as f64)).sum::<f64>() / stream.len() as f64
        };
        let mean = average(&|id| id);
        (mean, average(&|id| (id - mean).powi(2)))
    }

    #[test]
    fn each_law_has_its_known_mean_and_variance() {
        let rng = &mut StdRng::seed_from_u64(1);
        for (stream, mean, variance) in [
            (uniform(50_000, 100, rng), 49.5, 833.25),
            (zipf(50_000, 2, 1.0, rng), 1.0 / 3.0, 2.0 / 9.0),
            (poisson(50_000, 4000, 2000.0, rng), 2000.0, 2000.0),
            (pascal(50_000, 4000, 3, 60.0, rng), 60.0, 1260.0),
        ] {
            let found = mean_and_variance(&stream);
            assert!((found.0 / mean - 1.0).abs() < 0.02, "{found:?}");
            assert!((found.1 / variance - 1.0).abs() < 0.04, "{found:?}");
        }
    }

    #[test]
    fn divergence_is_the_entropy_that_a_stream_lacks() {
        let skewed = peak(3, 2, 1, &mut StdRng::seed_from_u64(1));
        assert!((divergence_bits(&skewed) - (3f64.log2() - 1.5)).abs() < 1e-12);
        assert_eq!(divergence_bits(&[3, 7, 3, 7]), 0.0);
        assert_eq!(divergence_bits_over(&[3, 7, 3, 7], 8), 2.0);
    }
}
