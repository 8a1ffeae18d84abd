//! How many distinct ids are in circulation.
//!
//! Once a window, the sketch tells how many it heard in that window. First sightings are added as
//! they come, since a reservoir needs the count so far, and departures are taken off.

use std::collections::HashMap;

use foldhash::fast::FixedState;
use peerlot_sketch::LastHeard;

#[derive(Clone, Default)]
pub(crate) struct Population {
    /// The ids heard in the last whole window, and those first heard since.
    heard: f64,
    /// Keys that were removed but are still among those, each with the window in which it was.
    departed: HashMap<u64, u64, FixedState>,
    windows: u64,
    rounds_in_window: u64,
}

impl Population {
    #[inline]
    pub fn note_sighting(&mut self, key: u64) {
        if !self.departed.is_empty() {
            self.departed.remove(&key);
        }
    }

    pub fn note_first_sighting(&mut self, weight: f64) {
        self.heard += weight;
    }

    pub fn note_departure(&mut self, key: u64) {
        self.departed.insert(key, self.windows);
    }

    pub fn note_at_least(&mut self, count: usize) {
        self.heard = self.heard.max((count + self.departed.len()) as f64);
    }

    /// Counts a round, and says whether it ended a window.
    pub fn recount_if_due(&mut self, sketch: &LastHeard, window: u64) -> bool {
        self.rounds_in_window += 1;
        if self.rounds_in_window < window {
            return false;
        }
        // A generation that began early, to grow, has yet to hear everyone.
        let Some(heard) = sketch.distinct_within(window.min(LastHeard::MAX_SPAN - 1)) else {
            return false;
        };
        self.departed.retain(|_, &mut then| then == self.windows);
        (self.heard, self.rounds_in_window) = (heard, 0);
        self.windows += 1;
        true
    }

    pub fn estimate(&self) -> f64 {
        (self.heard - self.departed.len() as f64).max(0.0)
    }
}
