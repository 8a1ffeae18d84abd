//! An authority's folder: its key, its public part, and a record of what it has signed.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use peerlot_identity::{
    Authority, AuthorityId, AuthorityKey, Certificate, Enrolment, NodeId, Revocation, Tags,
    Timestamp, Verifier,
};

use super::files::{self, Draft, PUBLIC, SECRET, read};
use super::random_seed;
use crate::clock::unix_now;
use crate::quoting::shell_word;
use crate::settings::AUTHORITY_FILE;

pub const KEY_FILE: &str = "authority.key";
/// The latest certificate of each node, by id, so that it can be renewed or revoked by name.
pub const ISSUED: &str = "issued";
pub const REVOKED: &str = "revoked";
/// In seconds: 10 years.
pub const AUTHORITY_LIFE: u64 = 10 * 31_557_600;

pub struct AuthorityFolder {
    folder: PathBuf,
    pub key: AuthorityKey,
    pub authority: Authority,
    /// Every authority in the folder's public file: two while they overlap.
    pub trusted: Vec<Authority>,
}

impl AuthorityFolder {
    pub fn create(draft: &mut Draft, folder: &Path, valid_for: u64) -> Result<Authority> {
        let key = AuthorityKey::from_seed(random_seed()?);
        let authority = key.authority(unix_now() + valid_for);
        draft.create(&folder.join(KEY_FILE), &key.to_pem(), SECRET)?;
        draft.create(&folder.join(AUTHORITY_FILE), &authority.to_pem(), PUBLIC)?;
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
        let (now, last) = (unix_now(), self.authority.not_after());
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
        let path = self.issued_file(certificate.node());
        let signer = self
            .trusted
            .iter()
            .find(|it| it.id() == certificate.authority());
        let text = certificate.to_pem() + &signer.unwrap_or(&self.authority).to_pem();
        files::write(&path, &text, PUBLIC)
    }

    pub fn forget(&self, node: NodeId) -> Result<()> {
        files::remove(&self.issued_file(node))
    }

    /// Whether a daemon is this folder's issuer now, and so acts on what is put in it.
    pub fn has_running_issuer(&self) -> bool {
        let lock = File::open(&self.folder).map(|folder| folder.try_lock_shared());
        matches!(lock, Ok(Err(std::fs::TryLockError::WouldBlock)))
    }

    pub fn path(&self) -> &Path {
        &self.folder
    }

    /// Signs a revocation, unless there is one already, and returns its file.
    pub fn revoke(&self, node: NodeId) -> Result<PathBuf> {
        let path = self.revocation_file(node);
        if !path.exists() {
            let text = self.key.revoke(node, unix_now()).to_pem() + &self.authority.to_pem();
            let mut draft = Draft::default();
            draft.create(&path, &text, PUBLIC)?;
            draft.keep();
        }
        Ok(path)
    }

    /// The authority that signed the node's revocation.
    pub fn revoker_of(&self, node: NodeId) -> Option<AuthorityId> {
        read_revocation(&self.revocation_file(node))
            .ok()
            .map(|it| it.authority())
    }

    /// Reads a certificate of ours, or one that brings its own authority, as in a rotation.
    pub fn read_certificate(&self, path: &Path) -> Result<Certificate> {
        read(path, |text| {
            let mut authorities = Authority::from_pem(text).unwrap_or_default();
            authorities.extend(self.trusted.iter().cloned());
            Ok(Certificate::from_pem(text, &Verifier::new(authorities))?)
        })
    }

    pub fn issued_file(&self, node: NodeId) -> PathBuf {
        self.folder.join(ISSUED).join(format!("{node}.cert"))
    }

    pub fn revocation_file(&self, node: NodeId) -> PathBuf {
        self.folder.join(REVOKED).join(format!("{node}.revocation"))
    }
}

/// The file's own authority shows only that it is intact, not that it is to be trusted.
pub fn read_revocation(path: &Path) -> Result<Revocation> {
    read(path, |text| {
        let verifier = Verifier::new(Authority::from_pem(text).unwrap_or_default());
        Ok(Revocation::from_pem(text, &verifier)?)
    })
}
