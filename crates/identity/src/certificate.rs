//! An authority's word that a key is a member.

use std::sync::Arc;

use bytes::Bytes;

use crate::envelope::{self, Envelope, FORMAT_VERSION, Purpose};
use crate::pem::{self, FileKind, PemError};
use crate::wire::{self, CertificateBody};
use crate::{
    AuthorityId, AuthorityKey, InvalidField, NodeId, Tags, TimeError, Verifier, VerifyError,
    limits, time,
};

/// The fixed tag that lists the only services that a node may offer, as in `web,db`.
pub const SERVICES_TAG: &str = "peerlot.services";

/// What an authority is asked to certify.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Enrolment {
    /// The node's public key.
    pub node: NodeId,
    /// A name for people. It need not be unique.
    pub name: String,
    /// The start of validity.
    pub not_before: u64,
    /// The end of validity.
    pub not_after: u64,
    /// Tags fixed by the authority, which override those that the node declares.
    pub tags: Tags,
}

impl Enrolment {
    fn check(&self) -> Result<(), InvalidField> {
        if self.not_after < self.not_before {
            return Err(InvalidField::EndsBeforeStart);
        }
        limits::check_name(&self.name)?;
        limits::check_fixed_tags(&self.tags)
    }

    /// Reads what a certificate claims, and which authority it claims to be from.
    pub(crate) fn decode(envelope: &Envelope) -> Result<(Self, AuthorityId), VerifyError> {
        let body: CertificateBody = envelope.decode()?;
        let enrolment = Self {
            node: NodeId::from_bytes(wire::fixed(&body.node)?),
            name: body.name,
            not_before: body.not_before,
            not_after: body.not_after,
            tags: wire::decode_tags(body.tags)?,
        };
        enrolment.check()?;
        Ok((enrolment, AuthorityId::decode(&body.authority)?))
    }
}

/// A certificate that was signed here or verified. Clones are cheap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate(Arc<Signed>);

#[derive(Debug, PartialEq, Eq)]
struct Signed {
    enrolment: Enrolment,
    authority: AuthorityId,
    bytes: Bytes,
}

impl Certificate {
    pub(crate) fn sign(key: &AuthorityKey, enrolment: &Enrolment) -> Result<Self, InvalidField> {
        enrolment.check()?;
        if enrolment.node.key().is_none_or(|key| key.is_weak()) {
            return Err(InvalidField::UnusableKey);
        }
        let authority = key.id();
        let body = CertificateBody {
            version: FORMAT_VERSION,
            authority: authority.as_bytes().to_vec(),
            node: enrolment.node.as_bytes().to_vec(),
            name: enrolment.name.clone(),
            not_before: enrolment.not_before,
            not_after: enrolment.not_after,
            tags: wire::encode_tags(&enrolment.tags),
        };
        let bytes = envelope::seal(&key.0, Purpose::Certificate, authority, &body);
        Ok(Self::trusted(enrolment.clone(), authority, bytes))
    }

    pub(crate) fn trusted(enrolment: Enrolment, authority: AuthorityId, bytes: Bytes) -> Self {
        Self(Arc::new(Signed {
            enrolment,
            authority,
            bytes,
        }))
    }

    /// The member's key.
    pub fn node(&self) -> NodeId {
        self.0.enrolment.node
    }

    /// The member's name, free of control characters.
    pub fn name(&self) -> &str {
        &self.0.enrolment.name
    }

    /// Who signed it.
    pub fn authority(&self) -> AuthorityId {
        self.0.authority
    }

    /// The start of validity.
    pub fn not_before(&self) -> u64 {
        self.0.enrolment.not_before
    }

    /// The end of validity.
    pub fn not_after(&self) -> u64 {
        self.0.enrolment.not_after
    }

    /// The tags that the authority fixed.
    pub fn tags(&self) -> &Tags {
        &self.0.enrolment.tags
    }

    /// Whether its [`SERVICES_TAG`] lists this service, in any letter case.
    pub fn names_service(&self, name: &str) -> bool {
        let is_it = |listed: &str| listed.trim().eq_ignore_ascii_case(name);
        let list = self.tags().get(SERVICES_TAG);
        list.is_some_and(|list| list.split(',').any(is_it))
    }

    /// Whether the node may offer this service. Without a [`SERVICES_TAG`] it may offer any.
    pub fn allows_service(&self, name: &str) -> bool {
        !self.tags().contains_key(SERVICES_TAG) || self.names_service(name)
    }

    /// The exact signed encoding.
    pub fn bytes(&self) -> &Bytes {
        &self.0.bytes
    }

    /// Checks that the certificate is valid at `now`, allowing for clock skew at its start.
    pub fn check_time(&self, now: u64) -> Result<(), TimeError> {
        time::check(self.not_before(), self.not_after(), now)
    }

    /// The certificate as PEM.
    pub fn to_pem(&self) -> String {
        pem::encode(FileKind::Certificate, self.bytes())
    }

    /// Reads and verifies one certificate.
    pub fn from_pem(text: &str, verifier: &Verifier) -> Result<Self, PemError> {
        let kind = FileKind::Certificate;
        let bytes = pem::decode_one(kind, text)?;
        verifier.certificate(&bytes).map_err(kind.refused())
    }
}
