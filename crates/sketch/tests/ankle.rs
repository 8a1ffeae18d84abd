//! AnKLe and its three parts, against exact counts.

use std::collections::BTreeMap;

use peerlot_sketch::{Ams, Ankle, Bjkst, MisraGries, PrintedAnkle};
use proptest::prelude::{prop, prop_assert, prop_assert_eq, proptest};
use proptest::test_runner::{Config, RngSeed};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Geometric, Poisson, Zipf};

fn rng(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

fn counts(stream: &[u64]) -> BTreeMap<u64, u64> {
    let mut counts = BTreeMap::new();
    for &key in stream {
        *counts.entry(key).or_default() += 1;
    }
    counts
}

fn exact_bits(stream: &[u64]) -> f64 {
    let counts = counts(stream);
    let shares = counts.values().map(|&n| n as f64 / stream.len() as f64);
    shares.map(|p| p * (p * counts.len() as f64).log2()).sum()
}

fn stream(mut draw: impl FnMut(&mut StdRng) -> u64) -> Vec<u64> {
    let mut rng = rng(7);
    (0..200_000).map(|_| draw(&mut rng)).collect()
}

fn zipf(keys: f64, exponent: f64) -> Vec<u64> {
    let law = Zipf::new(keys, exponent).unwrap();
    stream(|rng| rng.sample(law) as u64)
}

fn summarise(stream: &[u64]) -> Ankle {
    let mut ankle = Ankle::new(&mut rng(1));
    stream.iter().for_each(|&key| ankle.insert(key));
    ankle
}

#[test]
fn the_mended_estimate_is_within_a_tenth_of_a_bit_or_five_percent_in_64_kib() {
    let (poisson, wait) = (Poisson::new(5e3).unwrap(), Geometric::new(6e-4).unwrap());
    let mut sorted = zipf(50_000.0, 1.0);
    sorted.sort_unstable();
    for (name, stream) in [
        ("uniform", stream(|rng| rng.random_range(0..10_000))),
        ("all distinct", (0..200_000).collect()),
        ("zipf 1", zipf(50_000.0, 1.0)),
        ("zipf 1, sorted", sorted),
        ("zipf 4", zipf(10_000.0, 4.0)),
        ("poisson", stream(|rng| rng.sample(poisson) as u64)),
        ("pascal", stream(|rng| rng.sample_iter(wait).take(3).sum())),
    ] {
        let (ankle, exact) = (summarise(&stream), exact_bits(&stream));
        let error = ankle.divergence_bits() - exact;
        assert!(error.abs() <= (0.05 * exact).max(0.1), "{name}: {error}");
        assert!(ankle.state_bytes() <= 64 * 1024, "{name}");
    }
}

#[test]
fn the_printed_estimate_holds_where_all_keys_have_counters_and_misses_on_zipf() {
    let error = |stream: &[u64]| {
        let mut printed = PrintedAnkle::new(stream.len() as u64, &mut rng(1));
        stream.iter().for_each(|&key| printed.insert(key));
        (printed.divergence_bits() - exact_bits(stream)).abs()
    };
    assert!(error(&zipf(10_000.0, 4.0)) < 1e-9);
    assert!(error(&zipf(10_000.0, 1.0)) > 0.5);
}

#[test]
fn an_empty_stream_has_no_divergence() {
    assert_eq!(summarise(&[]).divergence_bits(), 0.0);
    assert_eq!(PrintedAnkle::new(0, &mut rng(1)).divergence_bits(), 0.0);
}

#[test]
fn the_distinct_count_is_exact_until_full_then_close_and_ignores_repeats() {
    let mut distinct = Bjkst::new(1024, &mut rng(1));
    (0..5000).for_each(|key| distinct.insert(key % 1024));
    assert_eq!(distinct.estimate(), 1024.0);
    (0..100_000).for_each(|key| distinct.insert(key));
    let estimate = distinct.estimate();
    assert!((estimate / 1e5 - 1.0).abs() < 0.1, "{estimate}");
    (0..100_000).for_each(|key| distinct.insert(key));
    assert_eq!(distinct.estimate(), estimate);
}

#[test]
fn both_ways_of_sampling_positions_choose_each_equally_often() {
    let mut rng = rng(1);
    for length_is_known in [false, true] {
        let mut chosen = [0; 10];
        for _ in 0..10_000 {
            let mut ams = match length_is_known {
                true => Ams::with_length(3, 10, &mut rng),
                false => Ams::new(3, &mut rng),
            };
            // With one key, the suffix count gives the position away.
            (0..10).for_each(|_| ams.insert(42));
            ams.suffix_counts()
                .for_each(|(_, suffix)| chosen[suffix as usize - 1] += 1);
        }
        let even = chosen.iter().all(|n| (2800..3200).contains(n));
        assert!(even, "{chosen:?}");
    }
}

proptest! {
    #![proptest_config(Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        cases: 64,
        ..Config::default()
    })]

    #[test]
    fn a_short_stream_is_measured_exactly(stream in prop::collection::vec(0..2000u64, 1..4000)) {
        prop_assert!((summarise(&stream).divergence_bits() - exact_bits(&stream)).abs() < 1e-9);
    }

    #[test]
    fn counters_fall_short_by_at_most_their_share_of_the_stream(
        stream in prop::collection::vec(0..12u64, 0..300),
        counters in 0..10usize,
    ) {
        let mut summary = MisraGries::new(counters);
        stream.iter().for_each(|&key| summary.insert(key));
        for (key, count) in counts(&stream) {
            let held = summary.frequent().iter().find(|held| held.key == key);
            let (counter, seen) = held.map_or((0, 0), |held| (held.counter, held.seen));
            prop_assert!(counter <= seen && u64::from(seen) <= count);
            prop_assert!(count - u64::from(counter) <= (stream.len() / (counters + 1)) as u64);
        }
        prop_assert_eq!(summary.frequent().len().max(counters), counters);
    }
}
