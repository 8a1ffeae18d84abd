//! The two samples of the records received.
//!
//! A reservoir, sized against peers who can see it, starts afresh with each window of the alarm and
//! is what one node's audit rests on. A pivotal sample slides over the latest records; its units
//! carry their probabilities, so several nodes' samples can be chained.

use peerlot_identity::NodeId;
use peerlot_sampler::pivotal::{Method, Unit, Window};
use peerlot_sampler::robust::{Guarantee, Reservoir, SetSystem};
use rand::Rng;

use super::bounds::RISK;
use super::directory::Prefix;

/// Ages stop here, at 12 days, because an unbounded universe is what the bisection attack needs.
const MAX_AGE: u32 = (1 << 20) - 1;
/// One range for each of a million ids, one for each as a relay, and one for each age.
const RANGES: u64 = 3 << 20;
/// The most records that a window of the alarm can hold.
const MAX_STEPS: u64 = 1 << 26;
/// Makes a reservoir of about 3,300 records, 80 KiB. Halving it would cost four times that.
pub const EPSILON: f64 = 0.15;

/// About three minutes of a large cluster's gossip at the default pace.
const SLIDING_LENGTH: u64 = 6000;
/// Keeps 750 of them, so that even with the taper below the sample fits 1,024 slots, 40 KiB.
const SLIDING_RATE: f64 = 0.125;
/// A node that has only just started keeps this many records outright, and tapers from there.
const KEPT_OUTRIGHT: f64 = 128.0;

/// One record received.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub id: Prefix,
    pub relay: Prefix,
    pub age: u32,
}

impl Sighting {
    pub fn new(id: Prefix, issued: u64, relay: NodeId, now: u64) -> Self {
        Self {
            id,
            relay: Prefix::of(relay),
            age: now.saturating_sub(issued).min(MAX_AGE.into()) as u32,
        }
    }
}

#[derive(Clone)]
pub struct Samples {
    reservoir: Reservoir<Sighting>,
    /// Stands in until the new window has a pane to show.
    last_reservoir: Option<Reservoir<Sighting>>,
    pub sliding: Window<Sighting>,
}

impl Samples {
    pub fn new() -> Self {
        Self {
            reservoir: robust_reservoir(),
            last_reservoir: None,
            sliding: Window::new(SLIDING_LENGTH, Method::Fuller).expect("Fuller's method slides"),
        }
    }

    pub fn offer(&mut self, sighting: Sighting, rng: &mut impl Rng) {
        self.reservoir.offer(sighting, rng);
        let rate = (KEPT_OUTRIGHT / self.sliding.covered() as f64).clamp(SLIDING_RATE, 1.0);
        let pushed = self.sliding.push(sighting, rate, rng);
        debug_assert!(pushed.is_ok(), "{rate} is a probability");
    }

    pub fn start_window(&mut self) {
        self.last_reservoir = Some(std::mem::replace(&mut self.reservoir, robust_reservoir()));
    }

    pub fn drop_last_window(&mut self) {
        self.last_reservoir = None;
    }

    /// The reservoir's units, and the number of records that they stand for.
    pub fn robust(&self) -> (Vec<Unit<Sighting>>, u64) {
        let reservoir = self.last_reservoir.as_ref().unwrap_or(&self.reservoir);
        let probability = reservoir.items().len() as f64 / reservoir.offered() as f64;
        let units = reservoir.items().iter();
        let units = units.map(|&item| Unit { item, probability }).collect();
        (units, reservoir.offered())
    }
}

fn robust_reservoir() -> Reservoir<Sighting> {
    let guarantee = Guarantee::new(EPSILON, RISK).expect("both are between 0 and 1");
    // An audit may be asked for after any record, hence the continuous form.
    let size = guarantee
        .continuous(MAX_STEPS)
        .reservoir_size(SetSystem::with_ranges(RANGES));
    Reservoir::new(size)
}
