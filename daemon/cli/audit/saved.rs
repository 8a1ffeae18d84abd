//! Reading back the output of `peerlot audit --json`.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::json::Audit;
use crate::monitor::check_evidence;
use crate::settings::decode_text;

/// The audits of some 500 nodes.
const MAX_BYTES: u64 = 256 << 20;
const EXPECTED: &str = "expected the output of `peerlot audit --json`";

#[derive(Deserialize)]
struct Header {
    version: u64,
}

impl Audit {
    /// Reads every audit in a file, or in standard input for `-`.
    pub fn load(path: &Path) -> Result<Vec<Self>> {
        let bytes = read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse_all(&bytes).with_context(|| format!("cannot use {}", path.display()))
    }

    /// They may follow one another, as `>>` leaves them, or be in an array, as `jq -s` does.
    fn parse_all(bytes: &[u8]) -> Result<Vec<Self>> {
        let text = decode_text(bytes).context(EXPECTED)?;
        // Comments and Markdown fences are blanked, so that an error still names the right line.
        let is_aside = |line: &str| {
            ["#", "//", "```"]
                .iter()
                .any(|it| line.trim_start().starts_with(it))
        };
        let lines = text
            .lines()
            .map(|line| if is_aside(line) { "" } else { line });
        let text = Vec::from_iter(lines).join("\n");
        if text.trim_start().starts_with('[') {
            check_versions(serde_json::from_str(&text).context(EXPECTED)?)?;
            return Self::check_all(serde_json::from_str(&text).context(EXPECTED)?);
        }
        check_versions(one_after_another(&text)?)?;
        Self::check_all(one_after_another(&text)?)
    }

    fn check_all(audits: Vec<Self>) -> Result<Vec<Self>> {
        ensure!(!audits.is_empty(), "it is empty; {EXPECTED}");
        for (number, audit) in (1..).zip(&audits) {
            match audits.len() {
                1 => audit.check()?,
                _ => audit.check().with_context(|| format!("audit {number}"))?,
            }
        }
        Ok(audits)
    }

    fn check(&self) -> Result<()> {
        ensure!(!self.nodes.is_empty(), "it lists no nodes");
        for (index, evidence) in self.nodes.iter().enumerate() {
            check_evidence(evidence).with_context(|| format!("nodes[{index}]"))?;
        }
        Ok(())
    }
}

fn one_after_another<T: DeserializeOwned>(text: &str) -> Result<Vec<T>> {
    let values = serde_json::Deserializer::from_str(text).into_iter();
    values.collect::<Result<_, _>>().context(EXPECTED)
}

fn check_versions(headers: Vec<Header>) -> Result<()> {
    for Header { version } in headers {
        ensure!(
            version == Audit::VERSION,
            "it is an audit of version {version}, and this peerlot reads version {}",
            Audit::VERSION
        );
    }
    Ok(())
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
