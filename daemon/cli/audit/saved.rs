//! The output of `peerlot audit --json`, which the command also reads.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use peerlot_client::proto::{AuditEvidence, AuditFindings, GetAuditResponse};
use serde::{Deserialize, Serialize};

use crate::monitor::check_evidence;
use crate::settings::decode_text;

/// Rises only if an older release would misread the file; new fields are just ignored.
const VERSION: u64 = 1;
/// The audits of some 500 nodes.
const MAX_BYTES: u64 = 256 << 20;

#[derive(Serialize, Deserialize)]
pub struct Audit {
    version: u64,
    pub findings: AuditFindings,
    pub nodes: Vec<AuditEvidence>,
}

#[derive(Deserialize)]
struct Header {
    version: u64,
}

impl Audit {
    pub fn new(findings: AuditFindings, nodes: Vec<AuditEvidence>) -> Self {
        Self {
            version: VERSION,
            findings,
            nodes,
        }
    }

    pub fn of_node(response: GetAuditResponse) -> Self {
        let nodes = response.evidence.into_iter().collect();
        Self::new(response.findings.unwrap_or_default(), nodes)
    }

    /// Reads a file, or standard input for `-`.
    pub fn load(path: &Path) -> Result<Self> {
        let bytes = read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(&bytes).with_context(|| format!("cannot use {}", path.display()))
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        const EXPECTED: &str = "expected the output of `peerlot audit --json`";
        let text = decode_text(bytes).context(EXPECTED)?;
        ensure!(!text.trim().is_empty(), "it is empty; {EXPECTED}");
        let Header { version } = serde_json::from_str(&text).context(EXPECTED)?;
        ensure!(
            version == VERSION,
            "it is an audit of version {version}, and this peerlot reads version {VERSION}"
        );
        let audit: Self = serde_json::from_str(&text).context(EXPECTED)?;
        ensure!(!audit.nodes.is_empty(), "it lists no nodes");
        for (index, evidence) in audit.nodes.iter().enumerate() {
            check_evidence(evidence).with_context(|| format!("nodes[{index}]"))?;
        }
        Ok(audit)
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let source: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(path)?),
    };
    let mut bytes = Vec::new();
    source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_BYTES,
        "it is larger than {} MiB",
        MAX_BYTES >> 20
    );
    Ok(bytes)
}
