//! GetAudit: the gossip loop only copies its evidence, and the estimates are worked out here.

use peerlot_proto::v1::{GetAuditRequest, GetAuditResponse};

use crate::clock::unix_now;
use crate::handle::Status;
use crate::monitor::Snapshot;

pub fn answer(snapshot: Snapshot, status: &Status, request: GetAuditRequest) -> GetAuditResponse {
    let population = status.population as u64;
    let mut audit = snapshot.report(&status.record, population, unix_now(), &mut rand::rng());
    if !request.include_window
        && let Some(evidence) = &mut audit.evidence
    {
        evidence.window_length = 0;
        evidence.window.clear();
        evidence.members.clear();
    }
    audit
}
