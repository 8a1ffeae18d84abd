//! The keys of an authority's folder, which are several from its first rotation on.
//!
//! `authority.key` is always the key that signs. `rotation.json` holds the others, and each step
//! is ordered so that a crash leaves the step either done or not begun.

use std::path::Path;

use anyhow::{Context, Result};
use peerlot_identity::{Authority, AuthorityId, AuthorityKey};
use serde::{Deserialize, Serialize};

use super::authority::{AuthorityFolder, KEY_FILE};
use super::files::{self, PUBLIC, SECRET};
use super::random_seed;
use super::saving::authorities_pem;
use crate::settings::AUTHORITY_FILE;

const FILE: &str = "rotation.json";
const VERSION: u64 = 1;
/// Each costs a signature in every greeting.
const MAX_RETIRED: usize = 3;

#[derive(Clone)]
pub struct KeyPair {
    pub key: AuthorityKey,
    pub authority: Authority,
}

impl KeyPair {
    pub fn id(&self) -> AuthorityId {
        self.authority.id()
    }

    fn to_pem(&self) -> String {
        self.key.to_pem() + &self.authority.to_pem()
    }

    fn from_pem(text: &str) -> Result<Self> {
        let key = AuthorityKey::from_pem(text)?;
        let mut authorities = Authority::from_pem(text)?.into_iter();
        let authority = authorities.find(|it| it.id() == key.id());
        let authority = authority.context("a key is without its public part")?;
        Ok(Self { key, authority })
    }
}

#[derive(Clone)]
pub enum Rotation {
    Idle,
    /// Nodes are learning to trust `next`, which signs nothing yet.
    Announcing {
        next: KeyPair,
    },
    /// Nodes are replacing the certificates that `previous` signed.
    Reissuing {
        previous: KeyPair,
    },
}

#[derive(Clone)]
pub struct Keyring {
    pub signing: KeyPair,
    pub rotation: Rotation,
    /// Trusted no more, newest first. They only prove who the issuer is, to a node that missed a
    /// rotation or has an older token.
    pub retired: Vec<KeyPair>,
    /// Authorities that the folder lists without their keys. Their nodes may renew here.
    pub adopted: Vec<Authority>,
}

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    version: u64,
    /// The two keys of a rotation that is under way, old then new.
    between: Option<[String; 2]>,
    retired: Vec<String>,
}

impl Keyring {
    pub fn open(ca: &AuthorityFolder) -> Result<Self> {
        let path = ca.path().join(FILE);
        let stored = match files::exists(&path)? {
            true => files::read_json(&path, VERSION)?,
            false => Stored::default(),
        };
        Self::of(ca, &stored).with_context(|| format!("cannot use {}", path.display()))
    }

    fn of(ca: &AuthorityFolder, stored: &Stored) -> Result<Self> {
        let signing = KeyPair {
            key: ca.key.clone(),
            authority: ca.authority.clone(),
        };
        let rotation = match &stored.between {
            None => Rotation::Idle,
            Some([old, new]) => match (KeyPair::from_pem(old)?, KeyPair::from_pem(new)?) {
                (old, next) if old.id() == signing.id() => Rotation::Announcing { next },
                (previous, new) if new.id() == signing.id() => Rotation::Reissuing { previous },
                _ => anyhow::bail!("it is from another authority's folder"),
            },
        };
        let retired = stored.retired.iter().map(|text| KeyPair::from_pem(text));
        let mut keyring = Self {
            signing,
            rotation,
            retired: retired.collect::<Result<_>>()?,
            adopted: Vec::new(),
        };
        let is_foreign = |it: &&Authority| keyring.all().all(|pair| pair.id() != it.id());
        keyring.adopted = ca.trusted.iter().filter(is_foreign).cloned().collect();
        Ok(keyring)
    }

    /// The keys that nodes should trust.
    pub fn active(&self) -> impl Iterator<Item = &KeyPair> {
        let other = match &self.rotation {
            Rotation::Idle => None,
            Rotation::Announcing { next: other } | Rotation::Reissuing { previous: other } => {
                Some(other)
            }
        };
        [&self.signing].into_iter().chain(other)
    }

    pub fn all(&self) -> impl Iterator<Item = &KeyPair> {
        self.active().chain(&self.retired)
    }

    pub fn is_retired(&self, id: AuthorityId) -> bool {
        self.retired.iter().any(|pair| pair.id() == id)
    }

    /// Whether a certificate from `id` is believed where the folder has no record of it. Not once
    /// that key is on its way out, as it may have been stolen.
    pub fn vouches_for(&self, id: AuthorityId) -> bool {
        let is_staying = !matches!(self.rotation, Rotation::Announcing { .. });
        id == self.signing.id() && is_staying || self.adopted.iter().any(|it| it.id() == id)
    }

    /// Takes the next step on disk. The caller then opens the folder again.
    pub fn advance(&self, folder: &Path, new_not_after: u64) -> Result<()> {
        let mut stored = Stored {
            version: VERSION,
            between: None,
            retired: self.retired.iter().map(KeyPair::to_pem).collect(),
        };
        let save = |stored: &Stored| {
            let text = serde_json::to_string_pretty(stored)? + "\n";
            files::write(&folder.join(FILE), &text, SECRET)
        };
        match &self.rotation {
            Rotation::Idle => {
                let key = AuthorityKey::from_seed(random_seed()?);
                let authority = key.authority(new_not_after);
                stored.between = Some([self.signing.to_pem(), KeyPair { key, authority }.to_pem()]);
                save(&stored)
            }
            Rotation::Announcing { next } => {
                self.publish(folder)?;
                files::write(&folder.join(KEY_FILE), &next.key.to_pem(), SECRET)
            }
            Rotation::Reissuing { previous } => {
                stored.retired.insert(0, previous.to_pem());
                stored.retired.truncate(MAX_RETIRED);
                save(&stored)
            }
        }
    }

    /// The authorities that the folder's public file should list.
    pub fn public(&self) -> Vec<Authority> {
        let active = self.active().map(|pair| &pair.authority);
        active.chain(&self.adopted).cloned().collect()
    }

    pub fn publish(&self, folder: &Path) -> Result<()> {
        files::write(
            &folder.join(AUTHORITY_FILE),
            &authorities_pem(&self.public()),
            PUBLIC,
        )
    }
}
