//! The default rule for an id that has been heard before: admission inverse to its frequency, with
//! the frequency measured as time.
//!
//! The gap since an id was last heard is an estimate of 1/frequency that an attacker cannot
//! inflate: one id's gaps add up to the time that has passed, whether it is sent once or a million
//! times, in any order. If each sighting is admitted with probability rate × gap, every id outside
//! the memory therefore waits 1/rate on average (Wald's identity), and the rate sets how fast the
//! memory turns over.

use peerlot_sketch::LastHeard;

use crate::SamplerConfig;

/// An honest id is heard this often in a window. With 40% of the members lying it is heard about
/// five times, and so still turns up in 99% of the windows.
const SIGHTINGS_PER_WINDOW: f64 = 8.0;
/// After a mass failure the memory refills this much faster, by the same fair rule.
const REFILL_SPEEDUP: f64 = 4.0;

/// The rounds in which nearly every id is heard, where `batch` ids are heard each round.
pub fn window_rounds(population: usize, batch: usize) -> u64 {
    let rounds = SIGHTINGS_PER_WINDOW * population as f64 / batch.max(1) as f64;
    (rounds as u64).clamp(SIGHTINGS_PER_WINDOW as u64, LastHeard::MAX_SPAN)
}

/// Whether over a quarter of a memory is free.
pub(crate) fn is_depleted(held: usize, memory: usize) -> bool {
    held * 4 < memory * 3
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Pace {
    /// Admissions per round, for each id that is not held.
    rate: f64,
    /// The most that an id can save up by keeping quiet.
    max_chance: f64,
}

impl Pace {
    pub fn new(config: &SamplerConfig, population: usize, held: usize, window: u64) -> Self {
        let outside = (population - held).max(1) as f64;
        let is_depleted = is_depleted(held, config.memory);
        let speedup = if is_depleted { REFILL_SPEEDUP } else { 1.0 };
        // A quiet id would lose whatever its chance exceeds one by.
        let rate = (speedup * config.turnover / outside).min(1.0 / window as f64);
        let fair_chance = config.memory as f64 / population.max(1) as f64;
        Self {
            rate,
            // Ids that all wake at once get no more than their share, unless that is less than an
            // honest id may earn between two sightings.
            max_chance: fair_chance.max(rate * window as f64),
        }
    }

    /// The chance of an id that was last heard `gap` rounds ago.
    #[inline]
    pub fn chance(self, gap: u64) -> f64 {
        (self.rate * gap as f64).min(self.max_chance)
    }

    /// The gap that gives this chance.
    pub fn rounds_to_earn(self, chance: f64) -> u64 {
        (chance.min(1.0) / self.rate) as u64
    }
}
