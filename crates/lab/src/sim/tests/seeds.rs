//! Runs a test under several seeds.
//!
//! `PEERLOT_SEEDS=1..200 cargo test -p peerlot-lab sim::tests` runs every test under each of those,
//! both ends included, and `PEERLOT_SEEDS=17` replays one.

use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// The seeds that a test gets by default: a cheap one, and one that takes seconds.
pub const FEW: u64 = 4;
pub const ONE: u64 = 1;

/// Runs `test` under each seed, and fails with a list of those under which it panicked.
#[track_caller]
pub fn for_seeds(by_default: u64, test: impl Fn(u64)) {
    let seeds = match std::env::var("PEERLOT_SEEDS") {
        Ok(text) => parse(&text).expect("PEERLOT_SEEDS is a seed, or a range such as 1..200"),
        Err(_) => 1..=by_default,
    };
    let failed = failing(seeds, test);
    assert!(failed.is_empty(), "failed under the seeds {failed:?}");
}

fn failing(seeds: RangeInclusive<u64>, test: impl Fn(u64)) -> Vec<u64> {
    let fails = |&seed: &u64| catch_unwind(AssertUnwindSafe(|| test(seed))).is_err();
    let name = |seed: &u64| eprintln!("replay that with PEERLOT_SEEDS={seed}");
    seeds.filter(fails).inspect(name).collect()
}

fn parse(text: &str) -> Option<RangeInclusive<u64>> {
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    Some(first.parse().ok()?..=last.parse().ok()?).filter(|seeds| !seeds.is_empty())
}

#[test]
fn every_seed_that_fails_is_named() {
    assert_eq!(
        failing(parse("1..6").unwrap(), |seed| assert_ne!(seed % 3, 0)),
        [3, 6]
    );
    assert_eq!(parse("17"), Some(17..=17));
    assert_eq!([parse("9..1"), parse("many")], [None, None]);
}
