//! An audit as JSON, which `peerlot audit` can also read back.

use peerlot_proto::v1::{AuditEvidence, AuditFindings, GetAuditResponse};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Audit {
    version: u64,
    pub findings: AuditFindings,
    pub nodes: Vec<AuditEvidence>,
}

impl Audit {
    /// Rises only if an older release would misread the file; new fields are just ignored.
    pub const VERSION: u64 = 1;

    pub fn new(findings: AuditFindings, nodes: Vec<AuditEvidence>) -> Self {
        Self {
            version: Self::VERSION,
            findings,
            nodes,
        }
    }

    pub fn of_node(response: GetAuditResponse) -> Self {
        let nodes = response.evidence.into_iter().collect();
        Self::new(response.findings.unwrap_or_default(), nodes)
    }
}
