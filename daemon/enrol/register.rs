//! The latest certificate of each node and the revoked keys, as an authority's folder has them.
//!
//! `peerlot ca issue` and `ca revoke` write to the folder while an issuer runs, so the files are
//! the truth, and this is a copy that is brought up to date before it is used.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Result, bail};
use peerlot_identity::{Certificate, NodeId, Timestamp};

use super::authority::{AuthorityFolder, ISSUED, REVOKED};
use super::files;
use crate::quoting::quote;

#[derive(Default)]
pub struct Register {
    certificates: BTreeMap<NodeId, (Stamp, Certificate)>,
    revoked: BTreeSet<NodeId>,
    /// The files that could not be read, each as a sentence.
    pub damaged: Vec<String>,
}

/// Changes when a file is replaced or edited.
pub type Stamp = Option<(u64, SystemTime)>;

fn stamp(path: &Path) -> Stamp {
    let about = fs::metadata(path).ok()?;
    Some((about.ino(), about.modified().ok()?))
}

/// Changes when a certificate or revocation is added to the folder, replaced or removed.
pub fn folder_stamp(ca: &AuthorityFolder) -> [Stamp; 2] {
    [ISSUED, REVOKED].map(|name| stamp(&ca.path().join(name)))
}

impl Register {
    pub fn read(ca: &AuthorityFolder) -> Result<Self> {
        let mut register = Self::default();
        register.refresh(ca)?;
        Ok(register)
    }

    /// Reads only the files that have changed.
    pub fn refresh(&mut self, ca: &AuthorityFolder) -> Result<()> {
        let ids = |folder, extension| -> Result<BTreeSet<NodeId>> {
            let paths = files::list(&ca.path().join(folder), extension)?;
            let id = |path: &Path| path.file_stem()?.to_str()?.parse().ok();
            Ok(paths.iter().filter_map(|path| id(path)).collect())
        };
        let issued = ids(ISSUED, "cert")?;
        self.revoked = ids(REVOKED, "revocation")?;
        self.certificates.retain(|id, _| issued.contains(id));
        let errors = issued
            .into_iter()
            .filter_map(|id| self.read_node(ca, id).err());
        self.damaged = errors.map(|error| format!("{error:#}")).collect();
        Ok(())
    }

    /// Does the same for one node.
    pub fn refresh_node(&mut self, ca: &AuthorityFolder, node: NodeId) -> Result<()> {
        if files::exists(&ca.revocation_file(node))? {
            self.revoked.insert(node);
        }
        self.read_node(ca, node)
    }

    fn read_node(&mut self, ca: &AuthorityFolder, node: NodeId) -> Result<()> {
        let path = ca.issued_file(node);
        let stamp = stamp(&path);
        if !files::exists(&path)? {
            self.certificates.remove(&node);
        } else if self.certificates.get(&node).is_none_or(|it| it.0 != stamp) {
            self.certificates
                .insert(node, (stamp, ca.read_certificate(&path)?));
        }
        Ok(())
    }

    /// Takes a certificate that was just written, without reading it back.
    pub fn note(&mut self, ca: &AuthorityFolder, certificate: Certificate) {
        let node = certificate.node();
        let stamp = stamp(&ca.issued_file(node));
        self.certificates.insert(node, (stamp, certificate));
    }

    pub fn certificate(&self, node: NodeId) -> Option<&Certificate> {
        self.certificates.get(&node).map(|it| &it.1)
    }

    pub fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.certificates.values().map(|it| &it.1)
    }

    pub fn revoked(&self) -> &BTreeSet<NodeId> {
        &self.revoked
    }

    /// The node that has this name, or whose id starts with these 8 or more digits.
    pub fn search(&self, wanted: &str) -> Result<NodeId> {
        let digits = wanted.trim().to_lowercase();
        let answers = |it: &&Certificate| {
            it.name() == wanted || digits.len() >= 8 && it.node().to_string().starts_with(&digits)
        };
        let mut found = Vec::from_iter(self.certificates().filter(answers));
        found.sort_by_key(|it| it.not_before());
        // A name passes from a revoked key to its replacement.
        let latest = found.last().copied();
        found.retain(|it| !self.revoked.contains(&it.node()));
        match (&found[..], latest) {
            (&[only], _) | ([], Some(only)) => Ok(only.node()),
            ([], None) => bail!(
                "{} is not the name, id or certificate file of any node that `peerlot ca list` shows{}",
                quote(wanted),
                String::from_iter(self.damaged.iter().take(3).map(|it| format!("\n{it}")))
            ),
            _ => {
                let line = |it: &&Certificate| {
                    let (start, end) = (Timestamp(it.not_before()), Timestamp(it.not_after()));
                    format!("\n  {}  issued {start}, until {end}", it.node())
                };
                // The API's errors travel in headers, which have room for a few kilobytes.
                let lines = String::from_iter(found.iter().rev().take(16).map(line));
                bail!(
                    "several nodes answer to {}; give one of their ids, or its first 8 digits:{lines}",
                    quote(wanted)
                )
            }
        }
    }
}
