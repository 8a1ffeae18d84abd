//! Confidence bounds on fractions.
//!
//! By Chernoff's bound, n draws stray from a true fraction p as far as q with probability at most
//! exp(−n × KL(q, p)). Unlike a normal interval that holds for the tiny shares of single ids, and
//! far enough into the tail to cover every member of the cluster at once.

use peerlot_proto::v1::AuditShare;

/// The chance that any bound of an audit is wrong.
pub const RISK: f64 = 0.05;

/// How unlikely an outcome must be to rule a fraction out.
#[derive(Clone, Copy)]
pub struct Confidence {
    nats: f64,
}

impl Confidence {
    /// Splits the risk over two tails, and three fractions for each member and each listed relay.
    pub fn for_population(population: u64) -> Self {
        let fractions = 3.0 * (population as f64 + 20.0);
        let nats = libm::log(2.0 * fractions / RISK);
        Self { nats }
    }

    /// The bounds around an `estimate` from `draws` draws. Infinitely many make it exact.
    pub fn share(self, estimate: f64, draws: f64) -> AuditShare {
        let estimate = estimate.clamp(0.0, 1.0);
        let bound = |mut ruled_out: f64| {
            if draws.is_infinite() {
                return estimate;
            }
            let mut plausible = estimate;
            for _ in 0..40 {
                let middle = (plausible + ruled_out) / 2.0;
                if draws * divergence(estimate, middle) < self.nats {
                    plausible = middle;
                } else {
                    ruled_out = middle;
                }
            }
            ruled_out
        };
        AuditShare {
            estimate,
            low: bound(0.0),
            high: bound(1.0),
        }
    }
}

/// The error in every rank at once, by the Dvoretzky-Kiefer-Wolfowitz inequality.
pub fn rank_error(draws: f64) -> f64 {
    (libm::log(2.0 / RISK) / (2.0 * draws)).sqrt().min(1.0)
}

fn divergence(seen: f64, truth: f64) -> f64 {
    let term = |q: f64, p: f64| if q > 0.0 { q * libm::log(q / p) } else { 0.0 };
    term(seen, truth) + term(1.0 - seen, 1.0 - truth)
}
