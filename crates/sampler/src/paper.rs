//! The knowledge-free sampler as printed: Algorithm 3 of Anceaume, Busnel and Sericola, "Uniform
//! node sampling service robust against collusions of malicious nodes" (DSN 2013).
//!
//! Every id is counted in a Count-Min sketch. Once the memory is full, an id replaces a uniformly
//! chosen one with probability (least counter of the sketch) / (its own estimated count).

use peerlot_sketch::CountMin;

/// Counts a sighting, and returns the paper's admission probability a_j for it.
pub(crate) fn admission_chance(counts: &mut CountMin, key: u64) -> f64 {
    let estimate = counts.add(key);
    counts.least() as f64 / estimate as f64
}
