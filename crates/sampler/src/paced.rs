//! The default admission rule: the paper's 1/frequency, measured as time.
//!
//! The gap since an id was last heard is an estimate of 1/frequency that an attacker cannot
//! inflate: one id's gaps add up to the time that has passed, whether it is sent once or a million
//! times, in any order. Admitting with probability 1 − exp(−rate × gap) therefore gives every id
//! outside the memory the same exponential wait, and the rate sets how fast the memory turns over.
//! All that a loud id gains is that its turn is noticed sooner, so the rate is kept low beside the
//! time it takes to hear a quiet one.

use peerlot_sketch::LastHeard;

/// An honest id is heard this often in a window. With 40% of the members lying it is heard three
/// times, and so still turns up in 99% of the spans that the sketch remembers.
const SIGHTINGS_PER_WINDOW: f64 = 8.0;
/// An id waits at least this many windows for its turn, which dwarfs the wait to be heard.
const MIN_WAIT_WINDOWS: f64 = 2.0;
/// After a mass failure the memory refills this much faster, by the same fair rule.
const REFILL_SPEEDUP: f64 = 4.0;

/// The rounds that a generation of the sketch lasts, where `batch` ids are heard each round.
pub fn window_rounds(population: usize, batch: usize) -> u64 {
    let rounds = SIGHTINGS_PER_WINDOW * population as f64 / batch.max(1) as f64;
    (rounds as u64).clamp(SIGHTINGS_PER_WINDOW as u64, LastHeard::MAX_SPAN)
}

/// Admissions per round for each of the `outside` ids that are not held.
pub(crate) fn admission_rate(turnover: f64, outside: usize, window: u64, depleted: bool) -> f64 {
    let wanted = turnover / outside.max(1) as f64;
    let rate = wanted.min(1.0 / (MIN_WAIT_WINDOWS * window as f64));
    if depleted {
        rate * REFILL_SPEEDUP
    } else {
        rate
    }
}

/// Whether a uniform `coin` in [0, 1) admits an id that was last heard `gap` rounds ago.
#[inline]
pub(crate) fn admits(rate: f64, gap: u64, coin: f64) -> bool {
    let exposure = rate * gap as f64;
    // The first test is implied by the second, and spares nearly every id the exponential.
    coin < exposure && coin < -(-exposure).exp_m1()
}
