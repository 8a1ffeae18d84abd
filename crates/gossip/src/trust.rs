//! Trust: which keys, authorities and records this node believes.
//!
//! Signatures are checked before a message reaches the core. What is checked here can change while
//! a record is on its way: the time, the trusted authorities and the revoked keys.

use std::sync::Arc;

use peerlot_identity::{
    AuthorityId, Certificate, NodeId, Record, Revocation, TimeError, fingerprint,
};

use crate::Refusal;
use crate::bounded::{Map, map};
use crate::limits::MAX_REVOCATIONS;
use crate::records::digest;

pub(crate) struct Trust {
    authorities: Authorities,
    /// One from each authority, with its fingerprint, so that a key stays revoked when an older
    /// authority is retired.
    revocations: Map<NodeId, Vec<(u64, Revocation)>>,
    digest: Option<u64>,
}

enum Authorities {
    /// Whichever the driver's verifier accepts.
    AsVerified,
    /// The driver has named them, and anything else was verified before it did.
    Only(Vec<AuthorityId>),
}

/// A record that is to be believed now, and the only kind that the peer table accepts. It borrows
/// the [`Trust`] that passed it, so it cannot wait in a queue while trust changes.
#[derive(Clone, Copy)]
pub(crate) struct Screened<'a>(&'a Arc<Record>);

impl<'a> Screened<'a> {
    pub fn record(self) -> &'a Arc<Record> {
        self.0
    }
}

impl Trust {
    pub fn new(remembered: Vec<Revocation>, seed: u64) -> Self {
        let mut trust = Self {
            authorities: Authorities::AsVerified,
            revocations: map(seed),
            digest: None,
        };
        for revocation in remembered {
            trust.insert(revocation);
        }
        trust
    }

    pub fn screen<'a>(
        &'a self,
        record: &'a Arc<Record>,
        unix: u64,
    ) -> Result<Screened<'a>, Refusal> {
        record.check_time(unix).map_err(|error| match error {
            TimeError::NotYetValid { .. } => Refusal::NotYetValid,
            TimeError::Expired { .. } => Refusal::Expired,
        })?;
        self.screen_key(record.certificate())?;
        Ok(Screened(record))
    }

    /// Checks that the key is not revoked, and its authority not retired.
    pub fn screen_key(&self, certificate: &Certificate) -> Result<(), Refusal> {
        if !self.revocations.is_empty() && self.is_revoked(&certificate.node()) {
            Err(Refusal::Revoked)
        } else if matches!(self.authorities, Authorities::AsVerified)
            || self.trusts(certificate.authority())
        {
            Ok(())
        } else {
            Err(Refusal::UnknownAuthority)
        }
    }

    pub fn trusts(&self, authority: AuthorityId) -> bool {
        match &self.authorities {
            Authorities::AsVerified => true,
            Authorities::Only(trusted) => trusted.contains(&authority),
        }
    }

    /// Trusts only these from now on, and forgets the others' revocations.
    pub fn retain_authorities(&mut self, trusted: &[AuthorityId]) {
        self.authorities = Authorities::Only(trusted.to_vec());
        self.revocations.retain(|_, known| {
            known.retain(|(_, revocation)| trusted.contains(&revocation.authority()));
            !known.is_empty()
        });
        self.digest = None;
    }

    /// Takes in a revocation, and says whether it was new.
    pub fn revoke(&mut self, revocation: &Revocation) -> Result<bool, Refusal> {
        let (id, authority) = (revocation.node(), revocation.authority());
        if !self.trusts(authority) {
            return Err(Refusal::UnknownAuthority);
        }
        if self.proof(&id).any(|known| known.authority() == authority) {
            return Ok(false);
        }
        if self.revoked_count() >= MAX_REVOCATIONS && !self.is_revoked(&id) {
            return Err(Refusal::RevocationLimit);
        }
        self.insert(revocation.clone());
        Ok(true)
    }

    fn insert(&mut self, revocation: Revocation) {
        let (id, authority) = (revocation.node(), revocation.authority());
        // Not of its bytes, so that revoking a key twice counts as once.
        let print = fingerprint(&[&id.as_bytes()[..], authority.as_bytes()].concat());
        let known = self.revocations.entry(id).or_default();
        known.push((print, revocation));
        self.digest = None;
    }

    pub fn is_revoked(&self, id: &NodeId) -> bool {
        self.revocations.contains_key(id)
    }

    pub fn revoked_count(&self) -> usize {
        self.revocations.len()
    }

    /// The revocations of one key.
    pub fn proof(&self, id: &NodeId) -> impl Iterator<Item = &Revocation> {
        let known = self.revocations.get(id).into_iter().flatten();
        known.map(|(_, revocation)| revocation)
    }

    /// Every revocation, with its fingerprint.
    pub fn revocations(&self) -> impl Iterator<Item = (u64, &Revocation)> {
        let all = self.revocations.values().flatten();
        all.map(|(print, revocation)| (*print, revocation))
    }

    pub fn digest(&mut self) -> u64 {
        let prints = || self.revocations().map(|(print, _)| print).collect();
        let cached = self.digest.unwrap_or_else(|| digest(prints()));
        *self.digest.insert(cached)
    }
}

#[cfg(test)]
mod tests {
    use peerlot_identity::AuthorityKey;

    use super::*;
    use crate::testing::{START, authority, id, record};

    fn refusal(trust: &Trust, unix: u64) -> Option<Refusal> {
        trust.screen(&record(1, 1), unix).err()
    }

    #[test]
    fn a_record_passes_only_in_its_time() {
        let trust = Trust::new(Vec::new(), 1);
        let found = [START - 7200, START, START + 3600].map(|unix| refusal(&trust, unix));
        let expected = [Some(Refusal::NotYetValid), None, Some(Refusal::Expired)];
        assert_eq!(found, expected);
    }

    #[test]
    fn a_retired_authority_is_refused_until_it_is_trusted_again() {
        let mut trust = Trust::new(Vec::new(), 1);
        trust.retain_authorities(&[]);
        assert_eq!(refusal(&trust, START), Some(Refusal::UnknownAuthority));
        trust.retain_authorities(&[authority().id()]);
        assert_eq!(refusal(&trust, START), None);
    }

    #[test]
    fn a_key_revoked_twice_counts_once_for_each_authority() {
        let mut trust = Trust::new(Vec::new(), 1);
        let other = AuthorityKey::from_seed([9; 32]);
        assert_eq!(trust.revoke(&authority().revoke(id(1), START)), Ok(true));
        let digest = trust.digest();
        assert_eq!(trust.revoke(&authority().revoke(id(1), 7)), Ok(false));
        assert_eq!(trust.revoke(&other.revoke(id(1), START)), Ok(true));
        assert_ne!(trust.digest(), digest);
        trust.retain_authorities(&[authority().id()]);
        assert_eq!(trust.digest(), digest);
        assert_eq!(refusal(&trust, START), Some(Refusal::Revoked));
    }
}
