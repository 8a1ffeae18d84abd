//! An authority's word that a key is a member no more.

use bytes::Bytes;

use crate::envelope::{self, Envelope, FORMAT_VERSION, Purpose};
use crate::pem::{self, FileKind, PemError};
use crate::wire::{self, RevocationBody};
use crate::{AuthorityId, AuthorityKey, NodeId, Verifier, VerifyError};

/// A revocation that was signed here or verified. It never expires. Clones are cheap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Revocation {
    node: NodeId,
    authority: AuthorityId,
    bytes: Bytes,
}

impl Revocation {
    pub(crate) fn sign(key: &AuthorityKey, node: NodeId, issued: u64) -> Self {
        let authority = key.id();
        let body = RevocationBody {
            version: FORMAT_VERSION,
            authority: authority.as_bytes().to_vec(),
            node: node.as_bytes().to_vec(),
            issued,
        };
        Self {
            node,
            authority,
            bytes: envelope::seal(&key.0, Purpose::Revocation, authority, &body),
        }
    }

    /// Decodes `bytes`, whose signature the caller must check before letting the result out.
    pub(crate) fn decode(envelope: &Envelope, bytes: &[u8]) -> Result<Self, VerifyError> {
        let body: RevocationBody = envelope.decode()?;
        Ok(Self {
            node: NodeId::from_bytes(wire::fixed(&body.node)?),
            authority: AuthorityId::decode(&body.authority)?,
            bytes: Bytes::copy_from_slice(bytes),
        })
    }

    /// The revoked key.
    pub fn node(&self) -> NodeId {
        self.node
    }

    /// Who signed it.
    pub fn authority(&self) -> AuthorityId {
        self.authority
    }

    /// The exact signed encoding.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The revocation as PEM.
    pub fn to_pem(&self) -> String {
        pem::encode(FileKind::Revocation, &self.bytes)
    }

    /// Reads and verifies one revocation.
    pub fn from_pem(text: &str, verifier: &Verifier) -> Result<Self, PemError> {
        let kind = FileKind::Revocation;
        let bytes = pem::decode_one(kind, text)?;
        verifier.revocation(&bytes).map_err(kind.refused())
    }

    /// Reads the revocations in a file that verify, of which there may be none.
    pub fn all_from_pem(text: &str, verifier: &Verifier) -> Vec<Self> {
        let blocks = pem::decode_all(FileKind::Revocation, text).unwrap_or_default();
        blocks
            .iter()
            .filter_map(|bytes| verifier.revocation(bytes).ok())
            .collect()
    }
}
