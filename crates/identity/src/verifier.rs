//! Turns bytes into certificates, records and revocations, never checking the same bytes twice.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use sha2::{Digest, Sha256};

use crate::envelope::{Envelope, Purpose};
use crate::limits::{MAX_CERTIFICATE_BYTES, MAX_RECORD_BYTES, MAX_REVOCATION_BYTES};
use crate::record::fingerprint_of_digest;
use crate::{
    Authority, AuthorityId, Certificate, Claims, Enrolment, Record, Revocation, VerifyError, wire,
};

/// Digests in one generation of a cache: the most that a table of 8,192 slots holds. The four
/// generations of a verifier then take about 1 MiB, and only in a cluster that large.
const GENERATION: usize = 7168;

/// Checks signatures and shape against a set of trusted authorities. It does not check time.
///
/// What it returns owns a copy of its bytes, and so never keeps a large message alive.
#[derive(Debug)]
pub struct Verifier {
    authorities: Vec<Authority>,
    // Two caches, so that bytes verified as one kind prove nothing as the other, and so that a
    // member who signs records without end cannot flush the certificates.
    certificates: Mutex<Verified>,
    records: Verified,
    signature_checks: AtomicU64,
}

impl Verifier {
    /// Trusts exactly these authorities. To change them, make a new verifier.
    pub fn new(mut authorities: Vec<Authority>) -> Self {
        // If one key is listed twice, its later expiry is found first.
        authorities.sort_by_key(|authority| std::cmp::Reverse(authority.not_after()));
        Self {
            authorities,
            certificates: Mutex::default(),
            records: Verified::default(),
            signature_checks: AtomicU64::new(0),
        }
    }

    /// The trusted authorities, longest-lived first.
    pub fn authorities(&self) -> &[Authority] {
        &self.authorities
    }

    /// How many signatures it has checked so far, good or bad.
    pub fn signature_checks(&self) -> u64 {
        self.signature_checks.load(Ordering::Relaxed)
    }

    /// Verifies a certificate.
    pub fn certificate(&self, bytes: &[u8]) -> Result<Certificate, VerifyError> {
        let envelope = Envelope::split(bytes, MAX_CERTIFICATE_BYTES)?;
        let (enrolment, issuer) = Enrolment::decode(&envelope)?;
        let authority = self.authority(issuer)?;
        let digest = Sha256::digest(bytes).into();
        let mut verified = self
            .certificates
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if !verified.contains(&digest) {
            self.count_check();
            envelope.verify(&authority.key, Purpose::Certificate, issuer)?;
        }
        verified.insert(digest);
        // Otherwise an old authority's key, once stolen, could admit nodes for ever.
        if enrolment.not_after > authority.not_after() {
            return Err(VerifyError::OutlivesAuthority(authority.not_after()));
        }
        let bytes = Bytes::copy_from_slice(bytes);
        Ok(Certificate::trusted(enrolment, issuer, bytes))
    }

    /// Verifies a revocation.
    pub fn revocation(&self, bytes: &[u8]) -> Result<Revocation, VerifyError> {
        let envelope = Envelope::split(bytes, MAX_REVOCATION_BYTES)?;
        let revocation = Revocation::decode(&envelope, bytes)?;
        let authority = self.authority(revocation.authority())?;
        self.count_check();
        envelope.verify(&authority.key, Purpose::Revocation, authority.id())?;
        Ok(revocation)
    }

    /// Verifies a record and the certificate in it: two checks for a new node, one for a known
    /// node's new record, and none for bytes verified lately.
    pub fn record(&mut self, bytes: &[u8]) -> Result<Arc<Record>, VerifyError> {
        let envelope = Envelope::split(bytes, MAX_RECORD_BYTES)?;
        let (claims, certificate) = Claims::decode(envelope.decode()?)?;
        let certificate = self.certificate(&certificate)?;
        let digest = Sha256::digest(bytes).into();
        if !self.records.contains(&digest) {
            self.count_check();
            let key = certificate.node().key().ok_or(VerifyError::BadSignature)?;
            envelope.verify(&key, Purpose::Record, certificate.authority())?;
        }
        self.records.insert(digest);
        let bytes = Bytes::copy_from_slice(bytes);
        // Releases that know no services relay any list. Refusing a bad one would let a liar make
        // those nodes look like offenders, so it counts as empty.
        let services = envelope.decode_extension().and_then(wire::decode_services);
        let (services, fingerprint) =
            (services.unwrap_or_default(), fingerprint_of_digest(&digest));
        let record = Record::trusted(certificate, claims, services, bytes, fingerprint);
        Ok(Arc::new(record))
    }

    fn authority(&self, id: AuthorityId) -> Result<&Authority, VerifyError> {
        let found = self.authorities.iter().find(|known| known.id() == id);
        found.ok_or(VerifyError::UnknownAuthority(id))
    }

    fn count_check(&self) {
        self.signature_checks.fetch_add(1, Ordering::Relaxed);
    }
}

/// Whole SHA-256 digests, since a collision here would be a forgery. When the current generation
/// is full the previous one is forgotten, so what is still in use stays.
#[derive(Debug, Default)]
struct Verified {
    current: HashSet<[u8; 32]>,
    previous: HashSet<[u8; 32]>,
}

impl Verified {
    fn contains(&self, digest: &[u8; 32]) -> bool {
        self.current.contains(digest) || self.previous.contains(digest)
    }

    fn insert(&mut self, digest: [u8; 32]) {
        self.current.insert(digest);
        if self.current.len() >= GENERATION {
            self.previous = std::mem::take(&mut self.current);
        }
    }
}

#[cfg(test)]
mod tests;
