//! One node's audit.

use std::collections::BTreeSet;

use peerlot_identity::Record;
use peerlot_proto::v1::{AuditEvidence, AuditMember, AuditSighting, AuditTally, GetAuditResponse};
use rand::Rng;

use super::directory::{Directory, Prefix};
use super::findings::Study;
use super::relays::Relays;
use super::sample::{EPSILON, Samples};

/// A copy of the monitor's evidence.
pub struct Snapshot {
    pub(super) alarm: bool,
    pub(super) divergence_bits: f64,
    pub(super) samples: Samples,
    pub(super) relays: Relays,
    pub(super) directory: Directory,
}

impl Snapshot {
    /// The audit of the node whose record is `own`, in a cluster of `population`, at `now`.
    pub fn report(
        mut self,
        own: &Record,
        population: u64,
        now: u64,
        rng: &mut impl Rng,
    ) -> GetAuditResponse {
        self.directory.insert(own.id(), own.name());
        let sliding = self.samples.sliding.sample(rng);
        let named: BTreeSet<Prefix> = sliding
            .iter()
            .flat_map(|unit| [unit.item.id, unit.item.relay])
            .collect();
        let window = sliding.iter().map(|unit| AuditSighting {
            id: unit.item.id.to_string(),
            relay: unit.item.relay.to_string(),
            age_seconds: unit.item.age,
            probability: unit.probability,
        });
        let tallies = self.relays.tallies().map(|(relay, tally)| AuditTally {
            member: Some(AuditMember {
                id: relay.to_string(),
                ..self.directory.member(Prefix::of(relay))
            }),
            records: tally.records,
            loud: tally.loud,
        });
        let evidence = AuditEvidence {
            node: self.directory.get(Prefix::of(own.id())),
            taken_at: now,
            alarm: self.alarm,
            divergence_bits: self.divergence_bits,
            population,
            loud_share: self.relays.loud_share(),
            tallies: tallies.collect(),
            window_length: self.samples.sliding.covered(),
            window: window.collect(),
            members: named
                .into_iter()
                .filter_map(|id| self.directory.get(id))
                .collect(),
        };
        let (units, heard) = self.samples.robust();
        let study = Study {
            units: &units,
            heard,
            robust_epsilon: Some(EPSILON),
            evidence: std::slice::from_ref(&evidence),
            directory: &self.directory,
        };
        GetAuditResponse {
            findings: Some(study.findings()),
            evidence: Some(evidence),
        }
    }
}
