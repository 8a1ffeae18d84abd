//! The two estimators that AnKLe's paper compares itself with, given AnKLe's memory.

use peerlot_sketch::{Ams, Bjkst, MisraGries};
use rand::rngs::StdRng;

/// 20 KiB, as in AnKLe.
const DISTINCT_HASHES: usize = 5120;
/// The other 44 KiB, less CCM's counters.
const POSITIONS: usize = 5500;
/// Puts the majority id's count within 2% of the stream.
const COUNTERS: usize = 64;

/// Alon, Matias and Szegedy: sampled positions alone.
pub fn ams(stream: &[u64], rng: &mut StdRng) -> f64 {
    let norm = sampled_norm(stream.iter(), POSITIONS, rng);
    divergence_bits(stream, norm, rng)
}

/// Chakrabarti, Cormode and McGregor: as AMS, but an id with half of the stream is counted apart.
///
/// Each of their estimators keeps a second position, uniform among the other ids, to fall back on.
/// A second pass draws from that same law here, and is charged that memory.
pub fn ccm(stream: &[u64], rng: &mut StdRng) -> f64 {
    let mut frequent = MisraGries::new(COUNTERS);
    stream.iter().for_each(|&id| frequent.insert(id));
    let mut candidates = frequent.frequent().iter();
    let majority = candidates.find(|held| held.counter as usize > stream.len() / 2);
    let others = stream
        .iter()
        .filter(|&&id| majority.is_none_or(|held| held.key != id));
    let count = majority.map_or(1.0, |held| f64::from(held.seen));
    let norm = count * count.log2() + sampled_norm(others, POSITIONS / 2, rng);
    divergence_bits(stream, norm, rng)
}

fn sampled_norm<'a>(ids: impl Iterator<Item = &'a u64>, samples: usize, rng: &mut StdRng) -> f64 {
    let mut positions = Ams::new(samples, rng);
    ids.for_each(|&id| positions.insert(id));
    positions.entropy_norm()
}

fn divergence_bits(stream: &[u64], entropy_norm: f64, rng: &mut StdRng) -> f64 {
    let mut distinct = Bjkst::new(DISTINCT_HASHES, rng);
    stream.iter().for_each(|&id| distinct.insert(id));
    let length = stream.len() as f64;
    ((distinct.estimate() / length).log2() + entropy_norm / length).max(0.0)
}
