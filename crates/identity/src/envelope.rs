//! The one shape of everything signed: a protobuf body, then 64 bytes of signature.
//!
//! No byte lies outside the body and the signature, and strict verification accepts only one
//! spelling of a signature. So a relay cannot derive a second valid encoding, with another
//! fingerprint, from one it has seen. The body is kept as received, unknown fields included.

use bytes::Bytes;
use ed25519_dalek::{SIGNATURE_LENGTH, Signature, Signer, SigningKey, VerifyingKey};
use prost::Message;

use crate::{AuthorityId, VerifyError};

/// Raised only for a change that older releases must not ignore. New fields need no new version.
pub(crate) const FORMAT_VERSION: u32 = 1;

/// What a signature is for, so that none can be passed off as another kind.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Authority,
    Certificate,
    Record,
    Revocation,
}

impl Purpose {
    fn message(self, authority: AuthorityId, body: &[u8]) -> Vec<u8> {
        let label: &[u8] = match self {
            Self::Authority => b"peerlot authority\0",
            Self::Certificate => b"peerlot certificate\0",
            Self::Record => b"peerlot record\0",
            Self::Revocation => b"peerlot revocation\0",
        };
        [label, authority.as_bytes(), body].concat()
    }
}

pub(crate) fn seal(
    key: &SigningKey,
    purpose: Purpose,
    authority: AuthorityId,
    body: &impl Message,
) -> Bytes {
    seal_encoded(key, purpose, authority, &body.encode_to_vec())
}

pub(crate) fn seal_encoded(
    key: &SigningKey,
    purpose: Purpose,
    authority: AuthorityId,
    body: &[u8],
) -> Bytes {
    let signature = key.sign(&purpose.message(authority, body));
    [body, &signature.to_bytes()].concat().into()
}

/// Field 1 of every body. It is read alone first, as another version may redefine the rest.
#[derive(Message)]
struct Versioned {
    #[prost(uint32, tag = "1")]
    version: u32,
}

/// Signed bytes, split but not yet believed.
pub(crate) struct Envelope<'a> {
    body: &'a [u8],
    signature: Signature,
}

impl<'a> Envelope<'a> {
    pub(crate) fn split(bytes: &'a [u8], limit: usize) -> Result<Self, VerifyError> {
        if bytes.len() > limit {
            let bytes = bytes.len();
            return Err(VerifyError::TooLarge { bytes, limit });
        }
        let (body, signature) = bytes
            .split_last_chunk::<SIGNATURE_LENGTH>()
            .ok_or(VerifyError::Malformed("too short to hold a signature"))?;
        let signature = Signature::from_bytes(signature);
        Ok(Self { body, signature })
    }

    pub(crate) fn decode<Body: Message + Default>(&self) -> Result<Body, VerifyError> {
        let undecodable = |_| VerifyError::Malformed("its body does not decode");
        match Versioned::decode(self.body).map_err(undecodable)?.version {
            FORMAT_VERSION => Body::decode(self.body).map_err(undecodable),
            0 => Err(VerifyError::Malformed("it has no format version")),
            other => Err(VerifyError::UnsupportedVersion(other)),
        }
    }

    /// Reads fields that the first release skips, so that they cannot spoil the rest.
    pub(crate) fn decode_extension<Fields: Message + Default>(&self) -> Option<Fields> {
        Fields::decode(self.body).ok()
    }

    pub(crate) fn verify(
        &self,
        key: &VerifyingKey,
        purpose: Purpose,
        authority: AuthorityId,
    ) -> Result<(), VerifyError> {
        key.verify_strict(&purpose.message(authority, self.body), &self.signature)
            .map_err(|_| VerifyError::BadSignature)
    }
}
