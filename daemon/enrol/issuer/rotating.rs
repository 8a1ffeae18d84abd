//! Moving a cluster to a new authority, through the requests that its nodes make anyway.
//!
//! Each step waits for every node with a valid certificate: first to trust the new authority,
//! then to use a certificate from it. Only then is the old one dropped.

use std::collections::HashSet;

use anyhow::Result;
use peerlot_identity::{Certificate, NodeId};
use tracing::info;

use super::{Issuer, LONGEST_WAIT};
use crate::enrol::authority::AuthorityFolder;
use crate::enrol::keyring::{Keyring, Rotation};

/// Seconds until a node asks again in a rotation: to confirm a step, and to hear of the next.
const CONFIRM_WAIT: u64 = 2;
const NEXT_STEP_WAIT: u64 = 60;
/// A record lasts this long, so by then no sample holds one with an old certificate.
const RECORD_LIFETIME: u64 = 12 * 3600;

/// How far the present step is. A restart forgets it, and the nodes' next requests restore it.
#[derive(Default)]
pub struct Progress {
    ready: HashSet<NodeId>,
    all_ready_since: Option<u64>,
}

impl Issuer {
    pub(super) fn note_progress(&mut self, in_use: &Certificate, trusted: &[Vec<u8>]) {
        let is_ready = match &self.keyring.rotation {
            Rotation::Idle => false,
            Rotation::Announcing { next } => trusted.iter().any(|id| id == next.id().as_bytes()),
            Rotation::Reissuing { .. } => in_use.authority() == self.keyring.signing.id(),
        };
        if is_ready {
            self.progress.ready.insert(in_use.node());
        }
    }

    pub(super) fn longest_wait(&self, node: NodeId) -> u64 {
        match self.keyring.rotation {
            Rotation::Idle => LONGEST_WAIT,
            _ if self.progress.ready.contains(&node) => NEXT_STEP_WAIT,
            _ => CONFIRM_WAIT,
        }
    }

    /// The nodes that hold the present step up. A live peer with no record here counts too: it does
    /// not renew, and would be cut off.
    pub(super) fn waiting_for(&self, now: u64) -> Vec<Certificate> {
        let recorded = self
            .register
            .certificates()
            .filter(|it| now < it.not_after());
        let mut members = (self.host.peers)();
        members.retain(|it| self.register.certificate(it.node()).is_none());
        members.extend(recorded.cloned());
        members
            .retain(|it| !self.is_revoked(it.node()) && !self.progress.ready.contains(&it.node()));
        members
    }

    /// When the old authority will be dropped, once that depends only on time.
    pub(super) fn rotation_ends(&self) -> Option<u64> {
        let settling = RECORD_LIFETIME.min(self.host.settings.certificate_life / 3);
        let is_last_step = matches!(self.keyring.rotation, Rotation::Reissuing { .. });
        let since = self.progress.all_ready_since.filter(|_| is_last_step)?;
        Some(since + settling)
    }

    pub(super) fn advance_rotation_if_ready(&mut self, now: u64) -> Result<()> {
        if matches!(self.keyring.rotation, Rotation::Idle) {
            if self
                .ca
                .trusted
                .iter()
                .any(|it| self.keyring.is_retired(it.id()))
            {
                self.keyring.publish(self.ca.path())?;
                self.reopen()?;
            }
            return Ok(());
        }
        // A node that enrols meanwhile is ready from the start, and says so within seconds.
        if !self.waiting_for(now).is_empty() {
            return Ok(());
        }
        self.progress.all_ready_since.get_or_insert(now);
        match self.rotation_ends() {
            Some(end) if now < end => Ok(()),
            _ => self.advance_rotation(0),
        }
    }

    /// Takes the next step. `not_after` is the new authority's end, where this step makes one.
    pub(super) fn advance_rotation(&mut self, not_after: u64) -> Result<()> {
        // A write that reports failure may yet have taken place, so the folder is read either way.
        let advanced = self.keyring.advance(self.ca.path(), not_after);
        self.reopen()?;
        advanced?;
        let authority = self.keyring.signing.id();
        match &self.keyring.rotation {
            Rotation::Announcing { next } => {
                info!(authority = %next.id(), "announcing a new authority")
            }
            Rotation::Reissuing { .. } => info!(%authority, "signing with the new authority"),
            Rotation::Idle => info!(%authority, "the rotation is complete"),
        }
        Ok(())
    }

    fn reopen(&mut self) -> Result<()> {
        let ca = AuthorityFolder::open(self.ca.path())?;
        self.keyring = Keyring::open(&ca)?;
        self.ca = ca;
        self.progress = Progress::default();
        Ok(())
    }
}
