//! A certificate for a token.

use peerlot_identity::limits::{MAX_NAME_BYTES, check_name};
use peerlot_identity::{Certificate, NodeId};
use tracing::info;

use super::Issuer;
use crate::enrol::ledger::Entry;
use crate::enrol::token::Secret;
use crate::enrol::wire::{Refusal, Request};

impl Issuer {
    pub(super) fn enrol(
        &mut self,
        node: NodeId,
        request: &Request,
        now: u64,
    ) -> Result<Certificate, Refusal> {
        // Before anything that touches the disk, so that a stranger costs only a hash.
        let secret = request.secret.as_slice().try_into().map(Secret);
        let token = secret.ok().and_then(|secret| self.ledger.find(&secret));
        let mut token = token.ok_or(Refusal::UnknownToken)?.clone();
        self.screen(node)?;
        self.refresh().map_err(|error| self.cannot_record(&error))?;

        // This key paid, and a crash or a full disk came before the signing. It starts over.
        let (key, earlier) = (node.to_string(), self.register.certificate(node).cloned());
        let paid = earlier.as_ref().zip(token.paid.get(&key));
        if paid.is_some_and(|(record, &at)| record.not_before() < at) {
            token.used = token.used.saturating_sub(1);
            token.nodes.retain(|it| *it != key);
        }

        // This key has paid already, and lost the answer or its certificate file.
        let is_listed = token.nodes.contains(&key);
        if let Some(earlier) = earlier.clone().filter(|_| is_listed && !token.revoked) {
            match self.extend(earlier, now) {
                Err(Refusal::GraceOver) => {}
                outcome => return outcome,
            }
        }

        self.standing(&token, now)?;
        let name = self.name_for(node, &token, request, now)?;
        let life = token
            .certificate_life
            .unwrap_or(self.host.settings.certificate_life);
        let end = self.end_of_new_certificate(node, now.saturating_add(life));
        let (id, tags) = (token.id().to_owned(), token.tags.clone());
        token.used = token.used.saturating_add(1);
        token.nodes.extend((!is_listed).then(|| key.clone()));

        let has_lapsed = earlier.as_ref().is_some_and(|it| now >= self.last_end(it));

        // There are two writes, and a crash or a full disk can come between them.
        let certificate = if earlier.is_some() {
            // This key could fetch a recorded certificate by renewing, so it pays first.
            token.paid.insert(key, now);
            self.spend(token)?;
            self.sign(node, name, tags, [now, end])?
        } else {
            // Nobody sees this one unless the use is spent, so a failure costs no use.
            let certificate = self.sign(node, name, tags, [now, end])?;
            self.spend(token).inspect_err(|_| {
                // This only frees the name, so it need not succeed.
                let _ = self.ca.forget(node);
                let _ = self.register.refresh_node(&self.ca, node);
            })?;
            certificate
        };
        if has_lapsed {
            self.release_places(node, &id);
        }
        self.report.enrolled += 1;
        info!(name = certificate.name(), id = %node.short(), token = id, "enrolled a node");
        Ok(certificate)
    }

    /// Takes a node that had lapsed off the lasting tokens other than the one that it has come back
    /// by. Their places may have gone to other nodes meanwhile.
    fn release_places(&mut self, node: NodeId, new_token: &str) {
        let is_old = |it: &&Entry| it.max_valid.is_some() && it.id() != new_token;
        for mut token in Vec::from_iter(self.ledger.of_node(node).filter(is_old).cloned()) {
            token.remove_node(&node.to_string());
            // If this fails the node counts against both, which lets nobody in.
            let _ = self.spend(token);
        }
    }

    fn spend(&mut self, token: Entry) -> Result<(), Refusal> {
        self.ledger
            .save(token)
            .map_err(|error| self.cannot_record(&error))
    }

    /// Whether the token can enrol one more node.
    pub(super) fn standing(&self, token: &Entry, now: u64) -> Result<(), Refusal> {
        if token.revoked {
            Err(Refusal::TokenRevoked)
        } else if token.uses.is_some_and(|uses| token.used >= uses) {
            Err(Refusal::TokenUsedUp)
        } else if token.expires.is_some_and(|end| now >= end) {
            Err(Refusal::TokenExpired)
        } else if self.is_full(token, now) {
            Err(Refusal::TokenFull)
        } else {
            Ok(())
        }
    }

    pub(super) fn is_full(&self, token: &Entry, now: u64) -> bool {
        token
            .max_valid
            .is_some_and(|most| self.valid_count(token, now) >= most)
    }

    fn name_for(
        &self,
        node: NodeId,
        token: &Entry,
        request: &Request,
        now: u64,
    ) -> Result<String, Refusal> {
        let asked = &request.name;
        if let Some(fixed) = &token.name {
            let agrees = request.name_is_default || fixed == asked;
            return agrees.then(|| fixed.clone()).ok_or(Refusal::NameFixed);
        }
        check_name(asked).map_err(|_| Refusal::NotUnderstood)?;
        let short = node.short();
        let stem = &asked[..asked.floor_char_boundary(MAX_NAME_BYTES - short.len() - 1)];
        let fallback = request.name_is_default.then(|| format!("{stem}-{short}"));
        let mut names = [asked.clone()].into_iter().chain(fallback);
        names
            .find(|name| !self.is_taken(name, node, now))
            .ok_or(Refusal::NameTaken)
    }

    /// A name is kept for as long as its node could return, and for the token that replaces it.
    fn is_taken(&self, name: &str, asker: NodeId, now: u64) -> bool {
        let is_same = |other: &str| other.trim().eq_ignore_ascii_case(name.trim());
        let cutoff = now.saturating_sub(self.host.settings.grace);
        // Commands take an id wherever they take a name, so revoking this one could hit another node.
        let digits = name.trim().to_lowercase();
        let may_be_id = digits.len() >= 8 && digits.bytes().all(|it| it.is_ascii_hexdigit());
        let is_id_of = |node: NodeId| may_be_id && node.to_string().starts_with(&digits);
        let holds = |it: &Certificate| {
            (is_same(it.name()) || is_id_of(it.node()))
                && it.node() != asker
                && !self.is_revoked(it.node())
                && cutoff < self.last_end(it)
        };
        let reserves = |token: &Entry| {
            token.name.as_deref().is_some_and(is_same) && self.standing(token, now).is_ok()
        };
        self.register.certificates().any(holds)
            || self.ledger.entries().any(reserves)
            || (self.host.peers)().iter().any(holds)
    }
}
