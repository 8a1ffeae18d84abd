//! What the API counts about itself.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;

/// Why a local caller was turned away.
#[derive(Clone, Copy)]
pub enum Refusal {
    InvalidRequest,
    RequestTooLarge,
    NotAllowed,
    TooManyConnections,
    TooManyStreams,
    TooManyCalls,
    TooManyScrapes,
}

const REFUSALS: [(Refusal, &str); 7] = [
    (Refusal::InvalidRequest, "invalid_request"),
    (Refusal::RequestTooLarge, "request_too_large"),
    (Refusal::NotAllowed, "not_allowed"),
    (Refusal::TooManyConnections, "too_many_connections"),
    (Refusal::TooManyStreams, "too_many_streams"),
    (Refusal::TooManyCalls, "too_many_calls"),
    (Refusal::TooManyScrapes, "too_many_scrapes"),
];

/// In seconds: from a plain draw at the low end to a join at the high end.
const LATENCY_BUCKETS: [f64; 11] = [
    1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 1e-3, 5e-3, 2.5e-2, 0.1, 1.0, 10.0,
];

pub type Latencies = Family<[(&'static str, String); 1], Histogram>;

pub struct Stats {
    refusals: [AtomicU64; REFUSALS.len()],
    latencies: Latencies,
}

impl Stats {
    pub fn new() -> Self {
        Self {
            refusals: Default::default(),
            latencies: Family::new_with_constructor(|| Histogram::new(LATENCY_BUCKETS)),
        }
    }

    pub fn count(&self, refusal: Refusal) {
        self.refusals[refusal as usize].fetch_add(1, Ordering::Relaxed);
    }

    /// Every reason with its total, zero or not.
    pub fn refusals(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let total = |refusal| self.refusals[refusal as usize].load(Ordering::Relaxed);
        REFUSALS
            .map(|(refusal, name)| (name, total(refusal)))
            .into_iter()
    }

    /// `method` must be one that exists, or callers could mint labels without end.
    pub fn observe(&self, method: &str, latency: Duration) {
        self.latencies
            .get_or_create(&[("method", method.to_owned())])
            .observe(latency.as_secs_f64());
    }

    pub fn latencies(&self) -> Latencies {
        self.latencies.clone()
    }
}
