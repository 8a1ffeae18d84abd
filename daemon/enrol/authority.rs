//! An authority's folder: its key, its public part, and a record of what it has signed.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use peerlot_identity::{
    Authority, AuthorityKey, Certificate, Enrolment, NodeId, Tags, Timestamp, Verifier,
};

use super::files::{self, Draft, PUBLIC, SECRET, read};
use super::{now, random_seed};
use crate::quoting::shell_word;
use crate::settings::AUTHORITY_FILE;

pub const KEY_FILE: &str = "authority.key";
/// The latest certificate of each node, by id, so that it can be renewed or revoked by name.
const ISSUED: &str = "issued";
const REVOKED: &str = "revoked";

pub struct AuthorityFolder {
    folder: PathBuf,
    key: AuthorityKey,
    pub authority: Authority,
    /// Every authority in the folder's public file: two while they overlap.
    pub trusted: Vec<Authority>,
}

/// A node that a command was pointed at, and the latest that is known of it.
pub struct Subject {
    pub id: NodeId,
    pub certificate: Option<Certificate>,
}

impl AuthorityFolder {
    pub fn create(folder: &Path, valid_for: u64) -> Result<Authority> {
        let key = AuthorityKey::from_seed(random_seed()?);
        let authority = key.authority(now()? + valid_for);
        let mut draft = Draft::default();
        draft.create(&folder.join(KEY_FILE), &key.to_pem(), SECRET)?;
        draft.create(&folder.join(AUTHORITY_FILE), &authority.to_pem(), PUBLIC)?;
        draft.keep();
        Ok(authority)
    }

    pub fn open(folder: &Path) -> Result<Self> {
        let (key_file, public_file) = (folder.join(KEY_FILE), folder.join(AUTHORITY_FILE));
        ensure!(
            !folder.is_file(),
            "{} is a file; give the authority's folder",
            folder.display()
        );
        ensure!(
            !matches!(key_file.try_exists(), Ok(false)),
            "there is no authority at {}: {KEY_FILE} is missing. To make one, run\n  \
             peerlot ca init --dir {}",
            folder.display(),
            shell_word(folder),
        );
        let key = read(&key_file, |text| Ok(AuthorityKey::from_pem(text)?))?;
        let trusted = read(&public_file, |text| Ok(Authority::from_pem(text)?))?;
        let own = trusted.iter().filter(|it| it.id() == key.id());
        let authority = own.max_by_key(|it| it.not_after()).with_context(|| {
            let (public, key) = (public_file.display(), key_file.display());
            format!("{public} is not the public part of {key}")
        })?;
        Ok(Self {
            folder: folder.to_owned(),
            authority: authority.clone(),
            key,
            trusted,
        })
    }

    /// Signs a certificate from now on, for `valid_for` seconds or until the authority expires.
    pub fn issue(
        &self,
        node: NodeId,
        name: String,
        tags: Tags,
        valid_for: u64,
    ) -> Result<Certificate> {
        ensure!(
            !self.revocation_file(node).exists(),
            "the key {} is revoked for good; make a new one with `peerlot keygen`",
            node.short()
        );
        let (now, last) = (now()?, self.authority.not_after());
        ensure!(
            now < last,
            "the authority expired at {}, and this machine's clock says {}; make a new one",
            Timestamp(last),
            Timestamp(now),
        );
        let enrolment = Enrolment {
            node,
            name,
            not_before: now,
            not_after: last.min(now + valid_for),
            tags,
        };
        let certificate = self.key.issue(&enrolment);
        certificate.context("cannot issue the certificate")
    }

    /// A certificate with its issuer after it, so that the file can be checked by itself.
    pub fn bundle(&self, certificate: &Certificate) -> String {
        certificate.to_pem() + &self.authority.to_pem()
    }

    /// Notes an issued certificate, so that it can be found by name.
    pub fn record(&self, certificate: &Certificate) -> Result<()> {
        fs::create_dir_all(self.folder.join(ISSUED))?;
        let path = self.issued_file(certificate.node());
        files::replace(&path, &self.bundle(certificate))
    }

    pub fn path(&self) -> &Path {
        &self.folder
    }

    /// Signs a revocation, unless there is one already, and returns its file.
    pub fn revoke(&self, node: NodeId) -> Result<PathBuf> {
        let path = self.revocation_file(node);
        if !path.exists() {
            let text = self.key.revoke(node, now()?).to_pem() + &self.authority.to_pem();
            let mut draft = Draft::default();
            draft.create(&path, &text, PUBLIC)?;
            draft.keep();
        }
        Ok(path)
    }

    /// Finds a node by its id, by a certificate file, or by the name or short id it was issued.
    pub fn find(&self, wanted: &str) -> Result<Subject> {
        let (id, given) = if let Ok(id) = wanted.parse() {
            (id, None)
        } else if Path::new(wanted).is_file() {
            let certificate = self.read_certificate(wanted.as_ref())?;
            (certificate.node(), Some(certificate))
        } else {
            (self.search(wanted)?, None)
        };
        // Our own record comes first, or an old certificate could bring back its old tags.
        let path = self.issued_file(id);
        let recorded = path.exists().then(|| self.read_certificate(&path));
        let certificate = recorded.transpose()?.or(given);
        Ok(Subject { id, certificate })
    }

    fn search(&self, wanted: &str) -> Result<NodeId> {
        let issued = self.folder.join(ISSUED);
        let mut found = Vec::new();
        for entry in issued.read_dir().into_iter().flatten() {
            let path = entry?.path();
            if path.extension().is_some_and(|it| it == "cert") {
                let certificate = self.read_certificate(&path)?;
                let id = certificate.node();
                if certificate.name() == wanted || id.short() == wanted {
                    found.push(id);
                }
            }
        }
        // A name passes from a revoked key to its replacement.
        let in_force = |id: &NodeId| !self.revocation_file(*id).exists();
        if found.iter().any(in_force) {
            found.retain(in_force);
        }
        found.sort();
        match found[..] {
            [id] => Ok(id),
            [] => bail!(
                "{wanted:?} is not an id of 64 hexadecimal digits, a certificate file, or the \
                 name of a node in {}",
                issued.display()
            ),
            _ => bail!(
                "several nodes answer to {wanted:?}; give one of their ids:\n  {}",
                Vec::from_iter(found.iter().map(NodeId::to_string)).join("\n  ")
            ),
        }
    }

    /// Reads a certificate of ours, or one that brings its own authority, as in a rotation.
    pub fn read_certificate(&self, path: &Path) -> Result<Certificate> {
        read(path, |text| {
            let mut authorities = Authority::from_pem(text).unwrap_or_default();
            authorities.extend(self.trusted.iter().cloned());
            Ok(Certificate::from_pem(text, &Verifier::new(authorities))?)
        })
    }

    fn issued_file(&self, node: NodeId) -> PathBuf {
        self.folder.join(ISSUED).join(format!("{node}.cert"))
    }

    fn revocation_file(&self, node: NodeId) -> PathBuf {
        self.folder.join(REVOKED).join(format!("{node}.revocation"))
    }
}
