//! From a sample of sightings to the estimates of an audit.

use std::collections::BTreeMap;

use peerlot_proto::v1::{AuditAge, AuditEvidence, AuditFindings, AuditId, AuditRelay, AuditShare};
use peerlot_sampler::pivotal::{Unit, hajek_mean};

use super::bounds::{Confidence, rank_error};
use super::directory::{Directory, Prefix};
use super::sample::Sighting;
use super::suspects;

/// A screenful.
const LISTED_IDS: usize = 20;
const LISTED_RELAYS: usize = 3;
const QUANTILES: [f64; 5] = [0.1, 0.25, 0.5, 0.75, 0.9];

/// A sample, and what is needed to read it.
pub struct Study<'a> {
    pub units: &'a [Unit<Sighting>],
    /// The records that the units stand for.
    pub heard: u64,
    /// The error that the sample was sized for, if it was sized against an adaptive adversary.
    pub robust_epsilon: Option<f64>,
    pub evidence: &'a [AuditEvidence],
    pub directory: &'a Directory,
}

impl Study<'_> {
    pub fn findings(&self) -> AuditFindings {
        let epsilon = match (self.robust_epsilon, draws(self.units)) {
            (Some(epsilon), draws) if draws.is_finite() => epsilon,
            (_, draws) => rank_error(draws),
        };
        let loudest = most_frequent(self.units, LISTED_IDS, |sighting| sighting.id);
        AuditFindings {
            heard: self.heard,
            sampled: self.units.len() as u64,
            epsilon,
            fair_share: self.fair_share(),
            ids: loudest.iter().map(|&id| self.describe(id)).collect(),
            ages: self.ages(epsilon),
            suspects: suspects::find(self, &loudest),
        }
    }

    fn population(&self) -> u64 {
        let populations = self.evidence.iter().map(|node| node.population);
        populations.max().unwrap_or(0)
    }

    pub fn confidence(&self) -> Confidence {
        Confidence::for_population(self.population())
    }

    /// A node need not hear its own id, so the others share everything.
    pub fn fair_share(&self) -> f64 {
        1.0 / self.population().saturating_sub(1).max(1) as f64
    }

    /// The Hájek estimate of the part of `units` that `matches`.
    pub fn share(
        &self,
        units: &[Unit<Sighting>],
        matches: impl Fn(&Sighting) -> bool,
    ) -> AuditShare {
        let mean = hajek_mean(units, |sighting| u8::from(matches(sighting)).into());
        let estimate = mean.map_or(0.0, |mean| mean.value);
        let rarest = least_probability(self.units);
        self.confidence().share(estimate, draws_at(units, rarest))
    }

    fn describe(&self, id: Prefix) -> AuditId {
        let share = self.share(self.units, |sighting| sighting.id == id);
        let mut of_id = self.units.to_vec();
        of_id.retain(|unit| unit.item.id == id);
        let relays = most_frequent(&of_id, LISTED_RELAYS, |sighting| sighting.relay);
        let relays = relays.into_iter().map(|relay| AuditRelay {
            member: Some(self.directory.member(relay)),
            share: Some(self.share(&of_id, |sighting| sighting.relay == relay)),
        });
        AuditId {
            member: Some(self.directory.member(id)),
            // A handful of records is lopsided whoever sends them.
            over_represented: share.low > self.fair_share() && self.is_beyond_chance(share),
            share: Some(share),
            relays: relays.collect(),
        }
    }

    /// Whether a fair stream of this length would not give an id such a share by luck.
    fn is_beyond_chance(&self, share: AuditShare) -> bool {
        let of_stream = self.confidence().share(share.estimate, self.heard as f64);
        of_stream.low > self.fair_share()
    }

    fn ages(&self, epsilon: f64) -> Vec<AuditAge> {
        let mut by_age = self.units.to_vec();
        by_age.sort_by_key(|unit| unit.item.age);
        let total = weight(&by_age);
        let at_rank = |rank: f64| {
            let mut below = 0.0;
            let reached = by_age.iter().find(|unit| {
                below += 1.0 / unit.probability;
                below >= rank * total
            });
            reached.map(|unit| unit.item.age)
        };
        let describe = |quantile: f64| {
            let low = at_rank(quantile - epsilon).filter(|_| quantile > epsilon);
            Some(AuditAge {
                quantile,
                seconds: at_rank(quantile)?,
                low_seconds: low.unwrap_or(0),
                high_seconds: at_rank(quantile + epsilon),
            })
        };
        QUANTILES.into_iter().filter_map(describe).collect()
    }
}

fn weight(units: &[Unit<Sighting>]) -> f64 {
    units.iter().map(|unit| 1.0 / unit.probability).sum()
}

fn least_probability(units: &[Unit<Sighting>]) -> f64 {
    units
        .iter()
        .map(|unit| unit.probability)
        .fold(1.0, f64::min)
}

/// The size of an equal-probability sample that is no more accurate: every record at the lowest
/// rate of any. A sample that holds every record has no error at all.
fn draws_at(units: &[Unit<Sighting>], least_probability: f64) -> f64 {
    if least_probability == 1.0 {
        f64::INFINITY
    } else {
        weight(units) * least_probability
    }
}

fn draws(units: &[Unit<Sighting>]) -> f64 {
    draws_at(units, least_probability(units))
}

fn most_frequent(
    units: &[Unit<Sighting>],
    limit: usize,
    key: fn(&Sighting) -> Prefix,
) -> Vec<Prefix> {
    let mut weights = BTreeMap::<Prefix, f64>::new();
    for unit in units {
        *weights.entry(key(&unit.item)).or_default() += 1.0 / unit.probability;
    }
    let mut ranked: Vec<_> = weights.into_iter().collect();
    ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
    ranked.into_iter().take(limit).map(|(key, _)| key).collect()
}
