//! A new certificate for a key that has one.

use peerlot_identity::{Certificate, NodeId, Verifier};
use tracing::debug;

use super::Issuer;
use crate::enrol::wire::{Refusal, Request};

impl Issuer {
    pub(super) fn renew(
        &mut self,
        node: NodeId,
        request: &Request,
        now: u64,
    ) -> Result<Certificate, Refusal> {
        let is_host = node == self.host.id;
        let mut known = Vec::from_iter(self.keyring.all().map(|it| it.authority.clone()));
        known.extend(self.trusted());
        let shown = Verifier::new(known).certificate(&request.certificate).ok();
        let shown = shown.filter(|it| it.node() == node);
        let shown = shown.ok_or(Refusal::UnknownCertificate)?;
        self.screen(node)?;

        // Otherwise a longer grace would bring back a token's forgotten nodes, outside its bound.
        let may_be_forgotten = shown.not_after() <= self.ledger.forgotten_until()
            && self.register.certificate(node) != Some(&shown)
            && self.ledger.of_node(node).next().is_none();
        if may_be_forgotten && !is_host {
            return Err(Refusal::GraceOver);
        }

        // The record decides, so that an old certificate cannot bring back its old tags. It is
        // missing or older where the certificate was signed elsewhere, or after the last backup.
        let is_believed = is_host || self.keyring.vouches_for(shown.authority());
        let latest = match self.register.certificate(node) {
            Some(record) if !is_believed || record.not_before() >= shown.not_before() => {
                record.clone()
            }
            _ if is_believed => shown.clone(),
            _ => return Err(Refusal::UnknownCertificate),
        };
        let certificate = self.extend(latest, now)?;
        self.note_progress(&shown, &request.trusted);
        Ok(certificate)
    }

    /// Gives the node's latest certificate, or a new one like it if that is due.
    pub(super) fn extend(&mut self, latest: Certificate, now: u64) -> Result<Certificate, Refusal> {
        let node = latest.node();
        // The issuer has the key at hand, so no grace could keep it out.
        let is_host = node == self.host.id;
        if now >= latest.not_after().saturating_add(self.host.settings.grace) && !is_host {
            return Err(Refusal::GraceOver);
        }
        // Its place may have gone to another node meanwhile.
        let gave_up_place = self
            .register
            .certificate(node)
            .is_some_and(|it| now >= it.not_after());
        if gave_up_place
            && self
                .ledger
                .of_node(node)
                .any(|token| self.is_full(token, now))
        {
            return Err(Refusal::TokenFull);
        }
        let is_current =
            latest.authority() == self.keyring.signing.id() && latest.check_time(now).is_ok();
        if is_current && now < self.renewal_due(&latest) {
            if self.register.certificate(node) != Some(&latest) {
                self.record(&latest)?;
            }
            return Ok(latest);
        }
        let end = self.end_of_new_certificate(node, now.saturating_add(self.life_of(node)));
        let certificate = self.sign(
            node,
            latest.name().to_owned(),
            latest.tags().clone(),
            [now, end],
        )?;
        self.report.renewed += 1;
        debug!(name = certificate.name(), id = %node.short(), "renewed a certificate");
        Ok(certificate)
    }

    /// A bounded token counts by the records, so a record never ends before the one it replaces.
    pub(super) fn end_of_new_certificate(&self, node: NodeId, wanted: u64) -> u64 {
        let is_bounded = self.ledger.of_node(node).any(|it| it.max_valid.is_some());
        let earlier = self.register.certificate(node).filter(|_| is_bounded);
        earlier.map_or(wanted, |it| it.not_after().max(wanted))
    }

    /// After a third of its life, which leaves two thirds for the issuer to be down.
    pub(super) fn renewal_due(&self, certificate: &Certificate) -> u64 {
        let life = certificate.not_after() - certificate.not_before();
        let third = life.min(self.life_of(certificate.node())) / 3;
        certificate.not_before().saturating_add(third.max(1))
    }

    fn life_of(&self, node: NodeId) -> u64 {
        let of_tokens = self
            .ledger
            .of_node(node)
            .filter_map(|it| it.certificate_life);
        of_tokens
            .min()
            .unwrap_or(self.host.settings.certificate_life)
    }
}
