//! Whom to look into.
//!
//! Being named often proves nothing, since anyone can replay a record; nor does passing a loud id
//! on, since honest nodes hold liars too. A key is listed only for what it sent itself, and only on
//! the word of nodes whose alarm is up: while a mass join settles, honest replies differ as well.

use std::collections::BTreeMap;

use peerlot_proto::v1::{AuditMember, AuditSuspect};

use super::directory::Prefix;
use super::findings::Study;

pub fn find(study: &Study, loudest: &[Prefix]) -> Vec<AuditSuspect> {
    if !study.evidence.iter().any(|node| node.alarm) {
        return Vec::new();
    }
    let margin =
        |suspect: &AuditSuspect| suspect.share.unwrap_or_default().low - suspect.usual_share;
    let mut suspects = Vec::<AuditSuspect>::new();
    let own_records = loudest.iter().map(|&id| own_record(study, id));
    for suspect in skewed_replies(study).chain(own_records) {
        if margin(&suspect) > 0.0 && suspects.iter().all(|other| other.member != suspect.member) {
            suspects.push(suspect);
        }
    }
    suspects.sort_by(|a, b| margin(b).total_cmp(&margin(a)));
    suspects
}

#[derive(Default)]
struct Pooled {
    name: String,
    records: f64,
    loud: f64,
    usually_loud: f64,
}

/// Each relay's share of over-represented ids, beside that of all relays together.
fn skewed_replies(study: &Study) -> impl Iterator<Item = AuditSuspect> {
    let mut relays = BTreeMap::<String, Pooled>::new();
    for node in study.evidence.iter().filter(|node| node.alarm) {
        for tally in &node.tallies {
            let AuditMember { id, name } = tally.member.clone().unwrap_or_default();
            let pooled = relays.entry(id).or_default();
            if pooled.name.is_empty() {
                pooled.name = name;
            }
            pooled.records += f64::from(tally.records);
            pooled.loud += f64::from(tally.loud);
            pooled.usually_loud += f64::from(tally.records) * node.loud_share;
        }
    }
    let confidence = study.confidence();
    relays.into_iter().map(move |(id, pooled)| AuditSuspect {
        reason: "skewed_replies".into(),
        share: Some(confidence.share(pooled.loud / pooled.records, pooled.records)),
        usual_share: pooled.usually_loud / pooled.records,
        member: Some(AuditMember {
            id,
            name: pooled.name,
        }),
    })
}

/// What `id` sent of its own record, beside an id's fair share from all relays together.
fn own_record(study: &Study, id: Prefix) -> AuditSuspect {
    let share = study.share(study.units, |sighting| {
        sighting.id == id && sighting.relay == id
    });
    AuditSuspect {
        member: Some(study.directory.member(id)),
        reason: "own_record".into(),
        share: Some(share),
        usual_share: study.fair_share(),
    }
}
