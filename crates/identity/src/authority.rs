//! The cluster authority: an offline key, and the public part that every node trusts.

use std::fmt;

use bytes::Bytes;
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use sha2::{Digest, Sha256};

use crate::envelope::{self, Envelope, FORMAT_VERSION, Purpose};
use crate::limits::MAX_REVOCATION_BYTES;
use crate::pem::{self, FileKind, PemError};
use crate::wire::{self, AuthorityBody};
use crate::{Certificate, Enrolment, InvalidField, NodeId, Revocation, VerifyError};

/// Keeps handshake signatures apart from those on certificates, which the same key makes.
const HANDSHAKE_LABEL: &[u8] = b"peerlot issuer\0";

/// The first 8 bytes of the SHA-256 of an authority's public key.
///
/// It only selects the trusted key to check a signature with, so it can be short.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AuthorityId([u8; 8]);

impl AuthorityId {
    fn of(key: &VerifyingKey) -> Self {
        let digest = Sha256::digest(key.as_bytes());
        Self(std::array::from_fn(|index| digest[index]))
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, VerifyError> {
        wire::fixed(bytes).map(Self)
    }

    /// Its 8 bytes, as they are signed and sent.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for AuthorityId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for AuthorityId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AuthorityId({self})")
    }
}

/// The private key that admits nodes to a cluster and revokes them.
#[derive(Clone)]
pub struct AuthorityKey(pub(crate) SigningKey);

impl AuthorityKey {
    /// Makes the key for a seed, which must be secret and uniformly random.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    /// The name that certificates give this authority.
    pub fn id(&self) -> AuthorityId {
        AuthorityId::of(&self.0.verifying_key())
    }

    /// The public part. Nodes that trust it refuse certificates that run past `not_after`.
    pub fn authority(&self, not_after: u64) -> Authority {
        let (id, key) = (self.id(), self.0.verifying_key());
        let body = AuthorityBody {
            version: FORMAT_VERSION,
            key: key.as_bytes().to_vec(),
            not_after,
        };
        let bytes = envelope::seal(&self.0, Purpose::Authority, id, &body);
        Authority {
            id,
            key,
            not_after,
            bytes,
        }
    }

    /// Signs a certificate. The caller keeps `not_after` within the authority's own expiry.
    pub fn issue(&self, enrolment: &Enrolment) -> Result<Certificate, InvalidField> {
        Certificate::sign(self, enrolment)
    }

    /// Bars a node's key for good, whatever certificates it has.
    pub fn revoke(&self, node: NodeId, now: u64) -> Revocation {
        Revocation::sign(self, node, now)
    }

    /// Proves possession of the key in a handshake. The result is worthless on a certificate.
    pub fn sign_handshake(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(&[HANDSHAKE_LABEL, message].concat()).to_bytes()
    }

    /// The key as PKCS#8, under a PEM label of its own so that it cannot pass for a node's key.
    pub fn to_pem(&self) -> String {
        pem::encode_key(FileKind::AuthorityKey, &self.0)
    }

    /// Reads what [`to_pem`](Self::to_pem) wrote.
    pub fn from_pem(text: &str) -> Result<Self, PemError> {
        pem::decode_key(FileKind::AuthorityKey, text).map(Self)
    }
}

impl fmt::Debug for AuthorityKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AuthorityKey({})", self.id())
    }
}

/// The self-signed public part of an authority.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Authority {
    id: AuthorityId,
    pub(crate) key: VerifyingKey,
    not_after: u64,
    bytes: Bytes,
}

impl Authority {
    /// The name that certificates give this authority.
    pub fn id(&self) -> AuthorityId {
        self.id
    }

    /// When it expires, and with it every certificate that it issued.
    pub fn not_after(&self) -> u64 {
        self.not_after
    }

    /// The SHA-256 of its public key. Unlike the id, it is too long to imitate.
    pub fn fingerprint(&self) -> [u8; 32] {
        Sha256::digest(self.key.as_bytes()).into()
    }

    /// Whether `signature` is this authority's [`AuthorityKey::sign_handshake`] of `message`.
    pub fn verify_handshake(&self, message: &[u8], signature: &[u8]) -> bool {
        let message = [HANDSHAKE_LABEL, message].concat();
        Signature::from_slice(signature)
            .is_ok_and(|it| self.key.verify_strict(&message, &it).is_ok())
    }

    /// The exact signed encoding.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Reads what [`bytes`](Self::bytes) gave. It is self-signed, so this gives no reason to trust it.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, VerifyError> {
        Self::decode(bytes.to_vec())
    }

    /// The authority as PEM. Several may be joined in one file.
    pub fn to_pem(&self) -> String {
        pem::encode(FileKind::Authority, &self.bytes)
    }

    /// Reads every authority in a file: at least one, and two while they overlap.
    pub fn from_pem(text: &str) -> Result<Vec<Self>, PemError> {
        let blocks = pem::decode_all(FileKind::Authority, text)?;
        let decode = |bytes: Vec<u8>| Self::decode(bytes).map_err(FileKind::Authority.refused());
        blocks.into_iter().map(decode).collect()
    }

    fn decode(bytes: Vec<u8>) -> Result<Self, VerifyError> {
        let envelope = Envelope::split(&bytes, MAX_REVOCATION_BYTES)?;
        let body: AuthorityBody = envelope.decode()?;
        let key = VerifyingKey::from_bytes(&wire::fixed(&body.key)?)
            .map_err(|_| VerifyError::BadSignature)?;
        let id = AuthorityId::of(&key);
        envelope.verify(&key, Purpose::Authority, id)?;
        Ok(Self {
            id,
            key,
            not_after: body.not_after,
            bytes: bytes.into(),
        })
    }
}
