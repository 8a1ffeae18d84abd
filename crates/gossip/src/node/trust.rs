//! Withdrawing trust: revoked keys, and authorities that are no longer accepted.

use foldhash::fast::FixedState;
use peerlot_identity::{AuthorityId, Certificate, NodeId, Revocation, fingerprint};

use super::Node;
use super::exchange::digest;
use crate::budget::Map;
use crate::limits::MAX_REVOCATIONS;
use crate::{ChangeKind, Farewell, LinkId, Message, Notice, Now, Refusal};

pub(super) struct Revocations {
    /// One from each authority, with its fingerprint, so that a key stays revoked when an older
    /// authority is dropped.
    by_key: Map<NodeId, Vec<(u64, Revocation)>>,
    digest: Option<u64>,
}

impl Revocations {
    pub fn new(remembered: Vec<Revocation>, seed: u64) -> Self {
        let mut revocations = Self {
            by_key: Map::with_hasher(FixedState::with_seed(seed)),
            digest: None,
        };
        for revocation in remembered {
            revocations.insert(revocation);
        }
        revocations
    }

    fn insert(&mut self, revocation: Revocation) {
        let (id, authority) = (revocation.node(), revocation.authority());
        // Not of its bytes, so that revoking a key twice counts as once.
        let print = fingerprint(&[&id.as_bytes()[..], authority.as_bytes()].concat());
        self.by_key.entry(id).or_default().push((print, revocation));
        self.digest = None;
    }

    fn of(&self, id: &NodeId) -> impl Iterator<Item = &Revocation> {
        let known = self.by_key.get(id).into_iter().flatten();
        known.map(|(_, revocation)| revocation)
    }

    pub fn contains(&self, id: &NodeId) -> bool {
        self.by_key.contains_key(id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Revocation> {
        self.by_key
            .values()
            .flatten()
            .map(|(_, revocation)| revocation)
    }

    pub fn fingerprints(&self) -> impl Iterator<Item = u64> {
        self.by_key.values().flatten().map(|&(print, _)| print)
    }

    pub fn missing(&self, is_new: impl Fn(u64) -> bool, limit: usize) -> Vec<Revocation> {
        let missing = self
            .by_key
            .values()
            .flatten()
            .filter(|&&(print, _)| is_new(print));
        missing
            .map(|(_, revocation)| revocation.clone())
            .take(limit)
            .collect()
    }

    pub fn digest(&mut self) -> u64 {
        let cached = self
            .digest
            .unwrap_or_else(|| digest(self.fingerprints().collect()));
        *self.digest.insert(cached)
    }
}

impl Node {
    /// Applies and spreads a revocation. Returns false if there is no room for it.
    pub fn revoke(&mut self, now: Now, revocation: Revocation) -> bool {
        self.now = now;
        let id = revocation.node();
        self.learn_revocations(vec![revocation], None);
        self.flush_news();
        self.is_revoked(&id)
    }

    /// Whether a key is known to be revoked.
    pub fn is_revoked(&self, id: &NodeId) -> bool {
        self.revocations.contains(id)
    }

    /// The keys known to be revoked.
    pub fn revocation_count(&self) -> usize {
        self.revocations.by_key.len()
    }

    /// Drops every record, link and revocation that rests on an authority not in `trusted`.
    pub fn retain_authorities(&mut self, now: Now, trusted: &[AuthorityId]) {
        self.now = now;
        let untrusted = |certificate: &Certificate| !trusted.contains(&certificate.authority());
        self.expire_where(|record| untrusted(record.certificate()));
        // The peer may have a new certificate by now, and is welcome to dial again with it.
        self.close_where(Farewell::Done, |link| {
            link.certificate.as_ref().is_some_and(untrusted)
        });
        self.revocations.by_key.retain(|_, known| {
            known.retain(|(_, revocation)| trusted.contains(&revocation.authority()));
            !known.is_empty()
        });
        self.revocations.digest = None;
    }

    /// Closes the links to a revoked key, after showing it the proof so that its operator knows.
    pub(super) fn dismiss_revoked(&mut self, id: NodeId) {
        for link in self
            .links
            .select(|link| link.is_up() && link.peer == Some(id))
        {
            let revocations = self.revocations.of(&id).cloned().collect();
            self.send(
                link,
                Message::News {
                    records: Vec::new(),
                    revocations,
                    reports: Vec::new(),
                },
            );
            self.close(link, Farewell::Revoked);
        }
    }

    /// Returns whether any of them was new.
    pub(super) fn learn_revocations(
        &mut self,
        revocations: Vec<Revocation>,
        came_by: Option<LinkId>,
    ) -> bool {
        let mut learned = false;
        for revocation in revocations {
            let id = revocation.node();
            let same = |known: &Revocation| known.authority() == revocation.authority();
            if self.revocations.of(&id).any(same) {
                continue;
            }
            if self.revocation_count() >= MAX_REVOCATIONS && !self.is_revoked(&id) {
                self.refuse(Refusal::RevocationLimit);
                continue;
            }
            learned = true;
            self.revocations.insert(revocation.clone());
            self.dismiss_revoked(id);
            self.remove(id, ChangeKind::Revoked, Farewell::Revoked);
            self.joining.forget(&id);
            self.spread_revocation(revocation, came_by);
            self.notify(Notice::Revocation(id));
        }
        learned
    }
}
