//! What a node says about itself, under its own signature.

use std::net::SocketAddr;

use bytes::Bytes;
use prost::Message;
use sha2::{Digest, Sha256};

use crate::envelope::{self, FORMAT_VERSION, Purpose};
use crate::limits::{self, MAX_ADDRESSES, MAX_RECORD_BYTES, MAX_RECORD_LIFETIME};
use crate::wire::{self, RecordBody};
use crate::{
    Certificate, InvalidField, NodeId, NodeKey, Services, Tags, TimeError, VerifyError, time,
};

/// A short name for a record's exact bytes: the first 8 bytes of their SHA-256, big-endian.
pub fn fingerprint(bytes: &[u8]) -> u64 {
    fingerprint_of_digest(&Sha256::digest(bytes).into())
}

pub(crate) fn fingerprint_of_digest(digest: &[u8; 32]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|index| digest[index]))
}

/// The part of a record that its owner chooses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Claims {
    /// Where the node can be dialled, best first.
    pub addresses: Vec<SocketAddr>,
    /// The tags that it declares.
    pub tags: Tags,
    /// Of two records of one node, the one with the higher number holds.
    pub sequence: u64,
    /// When it was signed.
    pub issued: u64,
    /// When it stops being valid.
    pub expires: u64,
    /// Whether the node has left the cluster.
    pub left: bool,
}

impl Claims {
    fn check(&self) -> Result<(), InvalidField> {
        match self.expires.checked_sub(self.issued) {
            None => return Err(InvalidField::EndsBeforeStart),
            Some(lifetime) if lifetime > MAX_RECORD_LIFETIME => {
                return Err(InvalidField::Lifetime(lifetime));
            }
            Some(_) => {}
        }
        limits::check_count("addresses", self.addresses.len(), MAX_ADDRESSES)?;
        for &address in &self.addresses {
            limits::check_address(address)?;
        }
        limits::check_tags(&self.tags)
    }

    /// Reads a body's claims, and hands back the certificate's bytes beside them.
    pub(crate) fn decode(body: RecordBody) -> Result<(Self, Vec<u8>), VerifyError> {
        let addresses = body.addresses.iter().map(|a| wire::decode_address(a));
        let expires = body.issued.checked_add(body.lifetime);
        let claims = Self {
            addresses: addresses.collect::<Result<_, _>>()?,
            tags: wire::decode_tags(body.tags)?,
            sequence: body.sequence,
            issued: body.issued,
            expires: expires.ok_or(VerifyError::Malformed("its expiry overflows"))?,
            left: body.left,
        };
        claims.check()?;
        Ok((claims, body.certificate))
    }
}

/// A record that was signed here or verified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    // Gossip reads these for every id it hears, so they are copied out of the certificate.
    id: NodeId,
    fingerprint: u64,
    sequence: u64,
    issued: u64,
    valid_from: u64,
    expires: u64,
    left: bool,

    certificate: Certificate,
    addresses: Box<[SocketAddr]>,
    tags: Tags,
    services: Services,
    bytes: Bytes,
}

impl Record {
    /// Signs `claims` as the node that `certificate` names.
    ///
    /// IPv4-mapped addresses become IPv4, and IPv6 scope ids are dropped: they mean nothing on
    /// another host.
    pub fn sign(
        key: &NodeKey,
        certificate: &Certificate,
        claims: &Claims,
    ) -> Result<Self, InvalidField> {
        Self::sign_with_services(key, certificate, claims, &Services::new())
    }

    /// The same, for a node that offers `services`. [`limits::check_services`] says what fits.
    pub fn sign_with_services(
        key: &NodeKey,
        certificate: &Certificate,
        claims: &Claims,
        services: &Services,
    ) -> Result<Self, InvalidField> {
        if key.id() != certificate.node() {
            return Err(InvalidField::KeyMismatch);
        }
        claims.check()?;
        limits::check_services(services, &claims.tags)?;
        let mut claims = claims.clone();
        for address in &mut claims.addresses {
            *address = SocketAddr::new(address.ip().to_canonical(), address.port());
        }
        let body = RecordBody {
            version: FORMAT_VERSION,
            certificate: certificate.bytes().to_vec(),
            addresses: claims.addresses.iter().map(wire::encode_address).collect(),
            tags: wire::encode_tags(&claims.tags),
            sequence: claims.sequence,
            issued: claims.issued,
            lifetime: claims.expires - claims.issued,
            left: claims.left,
        };
        let mut body = body.encode_to_vec();
        body.extend(wire::encode_services(services).encode_to_vec());
        let bytes = envelope::seal_encoded(&key.0, Purpose::Record, certificate.authority(), &body);
        // Only a certificate with fields of a later release can take it over the limit.
        limits::check_count("bytes in the record", bytes.len(), MAX_RECORD_BYTES)?;
        let fingerprint = fingerprint(&bytes);
        let (certificate, services) = (certificate.clone(), services.clone());
        let record = Self::trusted(certificate, claims, services, bytes, fingerprint);
        Ok(record)
    }

    pub(crate) fn trusted(
        certificate: Certificate,
        claims: Claims,
        mut services: Services,
        bytes: Bytes,
        fingerprint: u64,
    ) -> Self {
        let mut tags = claims.tags;
        tags.extend(certificate.tags().clone());
        services.retain(|name, _| certificate.allows_service(name));
        Self {
            id: certificate.node(),
            fingerprint,
            sequence: claims.sequence,
            issued: claims.issued,
            valid_from: claims.issued.max(certificate.not_before()),
            expires: claims.expires.min(certificate.not_after()),
            left: claims.left,
            certificate,
            addresses: claims.addresses.into(),
            tags,
            services,
            bytes,
        }
    }

    /// Whose record it is.
    #[inline]
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// The name in its certificate.
    pub fn name(&self) -> &str {
        self.certificate.name()
    }

    /// The certificate inside it.
    #[inline]
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// Where the node says that it can be dialled.
    #[inline]
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// The node's tags, with those of its certificate overriding its own.
    #[inline]
    pub fn tags(&self) -> &Tags {
        &self.tags
    }

    /// The services that the node offers, less any that its certificate rules out.
    #[inline]
    pub fn services(&self) -> &Services {
        &self.services
    }

    /// Of two records of one node, the one with the higher number holds.
    #[inline]
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// When it was signed, by its owner's clock.
    #[inline]
    pub fn issued(&self) -> u64 {
        self.issued
    }

    /// The earlier of its own expiry and its certificate's.
    #[inline]
    pub fn expires(&self) -> u64 {
        self.expires
    }

    /// Whether this is the node's signed leave.
    #[inline]
    pub fn has_left(&self) -> bool {
        self.left
    }

    /// The exact signed encoding. Relay these, so that fields of later releases survive.
    #[inline]
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The [`fingerprint`] of its bytes.
    #[inline]
    pub fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    /// Checks that the record and its certificate are valid at `now`.
    #[inline]
    pub fn check_time(&self, now: u64) -> Result<(), TimeError> {
        time::check(self.valid_from, self.expires, now)
    }
}
