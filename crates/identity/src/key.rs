//! A node's private key, and the public key that is its id.

use std::fmt;
use std::str::FromStr;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use sha2::{Digest, Sha256};

use crate::pem::{self, FileKind, PemError};

/// Keeps handshake signatures apart from those on records, which the same key makes.
const HANDSHAKE_LABEL: &[u8] = b"peerlot handshake\0";

/// A node's Ed25519 public key. Displays as 64 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId([u8; 32]);

/// Half of a public key is as hard to match as the whole, and hashing is on every hot path.
impl std::hash::Hash for NodeId {
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        for &word in &self.0.as_chunks().0[..2] {
            state.write_u64(u64::from_le_bytes(word));
        }
    }
}

impl NodeId {
    /// Wraps any 32 bytes. If they are no usable key, no signature ever verifies under them.
    #[inline]
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The public key.
    #[inline]
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The first 8 digits, for people. A liar can imitate so few, so never compare by them.
    pub fn short(&self) -> String {
        hex::encode(&self.0[..4])
    }

    /// Whether `signature` is this node's [`NodeKey::sign_handshake`] of `message`.
    pub fn verify_handshake(&self, message: &[u8], signature: &[u8]) -> bool {
        let (Some(key), Ok(signature)) = (self.key(), Signature::from_slice(signature)) else {
            return false;
        };
        let message = [HANDSHAKE_LABEL, message].concat();
        key.verify_strict(&message, &signature).is_ok()
    }

    pub(crate) fn key(&self) -> Option<VerifyingKey> {
        VerifyingKey::from_bytes(&self.0).ok()
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Every answer of the API spells ids, and `hex::encode` goes a character at a time.
        let mut digits = [0; 64];
        hex::encode_to_slice(self.0, &mut digits).map_err(|_| fmt::Error)?;
        f.pad(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "NodeId({})", self.short())
    }
}

/// The text is not a node id.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a node id is 64 hexadecimal digits")]
#[non_exhaustive]
pub struct ParseIdError;

impl FromStr for NodeId {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Self, ParseIdError> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text.trim(), &mut bytes).map_err(|_| ParseIdError)?;
        Ok(Self(bytes))
    }
}

/// A node's private key. It is wiped when dropped, and `Debug` shows only the id.
#[derive(Clone)]
pub struct NodeKey(pub(crate) SigningKey);

impl NodeKey {
    /// Makes the key for a seed, which must be secret and uniformly random.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    /// The public half.
    pub fn id(&self) -> NodeId {
        NodeId(self.0.verifying_key().to_bytes())
    }

    /// Proves possession of the key in a handshake. The result is worthless on a record.
    pub fn sign_handshake(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(&[HANDSHAKE_LABEL, message].concat()).to_bytes()
    }

    /// A secret that depends on this key and `label` only, and so survives restarts.
    pub fn derive_secret(&self, label: &str) -> [u8; 32] {
        // The seed goes last, so that extending one result gives no other label's.
        Sha256::new()
            .chain_update(b"peerlot secret\0")
            .chain_update(label)
            .chain_update(self.0.as_bytes())
            .finalize()
            .into()
    }

    /// The key as PKCS#8 PEM, the form that `openssl genpkey -algorithm ed25519` writes.
    pub fn to_pem(&self) -> String {
        pem::encode_key(FileKind::NodeKey, &self.0)
    }

    /// Reads one unencrypted PKCS#8 key.
    pub fn from_pem(text: &str) -> Result<Self, PemError> {
        pem::decode_key(FileKind::NodeKey, text).map(Self)
    }
}

impl fmt::Debug for NodeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "NodeKey({})", self.id().short())
    }
}
