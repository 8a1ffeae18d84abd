//! Several nodes' audits as one, over the union of their sliding-window samples
//! (Busnel and Tillé, 2020, section 8).

use anyhow::{Context, Result, ensure};
use peerlot_identity::NodeId;
use peerlot_proto::v1::{AuditEvidence, AuditFindings, AuditMember, AuditSighting};
use peerlot_sampler::pivotal::Unit;

use super::directory::{Directory, Prefix};
use super::findings::Study;
use super::sample::Sighting;

/// Far below any rate that a daemon samples at, and keeps sums of weights finite.
const MIN_PROBABILITY: f64 = 1e-9;

/// Refuses evidence that no daemon can have given, such as a saved audit that was edited.
pub fn check_evidence(evidence: &AuditEvidence) -> Result<()> {
    whole_id(evidence.node.as_ref()).context("node")?;
    let share = evidence.loud_share;
    ensure!(
        (0.0..=1.0).contains(&share),
        "loud_share must be from 0 to 1, not {share}"
    );
    for tally in &evidence.tallies {
        let relay = whole_id(tally.member.as_ref()).context("tallies")?;
        let (loud, records) = (tally.loud, tally.records);
        ensure!(
            records > 0 && loud <= records,
            "tallies: {relay} has {loud} loud records of {records}"
        );
    }
    for member in &evidence.members {
        whole_id(Some(member)).context("members")?;
    }
    for sighting in &evidence.window {
        unit(sighting).context("window")?;
    }
    Ok(())
}

/// The findings over all that `nodes` heard.
pub fn merge(nodes: &[AuditEvidence]) -> Result<AuditFindings> {
    let mut directory = Directory::default();
    for member in nodes.iter().flat_map(|node| &node.members) {
        directory.insert(whole_id(Some(member))?, &member.name);
    }
    let sightings = nodes.iter().flat_map(|node| &node.window);
    let lengths = nodes.iter().map(|node| node.window_length);
    let study = Study {
        units: &sightings.map(unit).collect::<Result<Vec<_>>>()?,
        heard: lengths.fold(0, u64::saturating_add),
        robust_epsilon: None,
        evidence: nodes,
        directory: &directory,
    };
    Ok(study.findings())
}

fn whole_id(member: Option<&AuditMember>) -> Result<NodeId> {
    let id = &member.context("the id is missing")?.id;
    id.parse()
        .ok()
        .with_context(|| format!("{id:?} is not a node id"))
}

fn unit(sighting: &AuditSighting) -> Result<Unit<Sighting>> {
    let prefix =
        |id: &str| Prefix::parse(id).with_context(|| format!("{id:?} is not 16 hex digits"));
    let probability = sighting.probability;
    ensure!(
        (MIN_PROBABILITY..=1.0).contains(&probability),
        "a probability must be from {MIN_PROBABILITY:e} to 1, not {probability}"
    );
    let item = Sighting {
        id: prefix(&sighting.id)?,
        relay: prefix(&sighting.relay)?,
        age: sighting.age_seconds,
    };
    Ok(Unit { item, probability })
}
