//! The node's own record: signing it, refreshing it, and defending it against older lives and
//! clones of the same key.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{Claims, InvalidField, NodeKey, Record};
use rand::{Rng, RngExt};

use super::{Node, Profile};
use crate::links::Purpose;
use crate::scope::Reach;
use crate::{Config, Farewell, LinkId, Message, Notice, Now};

/// Probe timeouts between looks at whether a clone is still there.
const CLONE_RECHECK: u32 = 10;

pub(super) struct Own {
    key: NodeKey,
    profile: Profile,
    pub record: Arc<Record>,
    pub instance: u64,
    pub reach: Reach,
    refresh_at: u64,
    /// The newest record of this key that this process did not sign, until it is outbid.
    rival: Option<Arc<Record>>,
    clone_at: Option<SocketAddr>,
    next_clone_check: Duration,
}

impl Own {
    pub fn new(
        now: Now,
        config: &Config,
        key: NodeKey,
        profile: Profile,
        last_sequence: u64,
        rng: &mut impl Rng,
    ) -> Result<Self, InvalidField> {
        Ok(Self {
            record: sign(now, config, &key, &profile, last_sequence, false)?,
            instance: rng.next_u64(),
            reach: Reach::of(&profile.addresses),
            // Nodes that start together spread their refreshes evenly from the first second.
            refresh_at: now.unix + rng.random_range(0..=config.refresh_period().as_secs()),
            rival: None,
            clone_at: None,
            next_clone_check: Duration::ZERO,
            key,
            profile,
        })
    }
}

fn sign(
    now: Now,
    config: &Config,
    key: &NodeKey,
    profile: &Profile,
    last_sequence: u64,
    left: bool,
) -> Result<Arc<Record>, InvalidField> {
    let claims = Claims {
        addresses: profile.addresses.clone(),
        tags: profile.tags.clone(),
        // Following the clock keeps the order when the stored number is lost, and the stored number
        // keeps it when the clock steps back.
        sequence: last_sequence.saturating_add(1).max(now.unix),
        issued: now.unix,
        expires: now.unix + config.record_lifetime.as_secs(),
        left,
    };
    Record::sign(key, &profile.certificate, &claims).map(Arc::new)
}

/// Whether `record` replaces `other`. Fingerprints break ties, so that every node picks the same.
pub(super) fn supersedes(record: &Record, other: &Record) -> bool {
    (record.sequence(), record.fingerprint()) > (other.sequence(), other.fingerprint())
}

impl Node {
    /// The node's current record.
    pub fn record(&self) -> &Arc<Record> {
        &self.own.record
    }

    /// What the node now says about itself.
    pub fn profile(&self) -> &Profile {
        &self.own.profile
    }

    /// Where another process answers with this node's key, if one does.
    pub fn clone_at(&self) -> Option<SocketAddr> {
        self.own.clone_at
    }

    /// Signs and spreads a changed profile. On failure the old one stays.
    pub fn set_profile(&mut self, now: Now, profile: Profile) -> Result<(), InvalidField> {
        self.now = now;
        if profile != self.own.profile && !self.own.record.has_left() {
            self.sign_profile(profile, false)?;
            self.spread_record(self.own.record.clone(), None);
            self.flush_news();
        }
        Ok(())
    }

    /// Tells every linked peer that this node is leaving. It takes no further part after that.
    pub fn leave(&mut self, now: Now) {
        self.now = now;
        if self.sign_profile(self.own.profile.clone(), true).is_err() {
            return;
        }
        // A leave would take the clone out too.
        if self.own.clone_at.is_none() {
            for link in self.links.select(|link| link.is_up()) {
                self.send(link, Message::news_of(self.own.record.clone()));
            }
        }
    }

    pub(super) fn refresh_own_record(&mut self) {
        if let Some(address) = self.own.clone_at
            && self.now.elapsed >= self.own.next_clone_check
        {
            self.look_for_twin(address);
        }
        // There may have been no room to dial when the rival was first seen.
        if self.own.clone_at.is_none()
            && let Some(rival) = self.own.rival.clone()
        {
            self.examine(&rival);
        }
        let clock_stepped =
            self.own.record.issued() > self.now.unix + self.config.refresh_period().as_secs() / 4;
        // The clone that is behind keeps quiet, or the two would outbid each other for ever.
        if (self.now.unix >= self.own.refresh_at || clock_stepped) && self.own.rival.is_none() {
            // In a large cluster, pulls carry a mere refresh around long before the old one expires.
            self.sign_again(self.members.sampler.holds_everyone());
        }
    }

    /// Handles a record of this node's own key that came from a peer.
    pub(super) fn contest(&mut self, record: &Arc<Record>) {
        if !supersedes(record, self.own.rival.as_ref().unwrap_or(&self.own.record)) {
            return;
        }
        self.own.rival = Some(record.clone());
        self.examine(record);
    }

    /// Finds out whether a rival record is a clone's or an earlier life's.
    fn examine(&mut self, record: &Record) {
        let own = self.own.record.addresses();
        let elsewhere = record
            .addresses()
            .iter()
            .find(|address| !own.contains(address) && self.own.reach.includes(address));
        match elsewhere {
            Some(&address) if !record.has_left() => self.look_for_twin(address),
            _ => self.no_twin_answered(),
        }
    }

    /// Handles a greeting on a link whose other end has this node's key.
    pub(super) fn meet_own_key(&mut self, link: LinkId, record: Arc<Record>, instance: u64) {
        let Some(entry) = self.links.get(link) else {
            return;
        };
        let (remote, purpose) = (entry.remote, entry.purpose);
        if instance != self.own.instance {
            if supersedes(&record, &self.own.record) {
                self.own.rival = Some(record);
            }
            self.own.next_clone_check =
                self.now.elapsed + self.config.probe_timeout * CLONE_RECHECK;
            if self.own.clone_at.replace(remote).is_none() {
                self.notify(Notice::CloneFound(remote));
            }
        } else if purpose == Purpose::Twin {
            self.no_twin_answered();
        }
        if purpose != Purpose::Inbound {
            self.close(link, Farewell::Done);
        }
    }

    /// Concludes that any newer record of this key is from an earlier life, and outbids it.
    pub(super) fn no_twin_answered(&mut self) {
        if self.own.clone_at.take().is_some() {
            self.notify(Notice::CloneGone);
        }
        if self.own.rival.is_some() {
            self.notify(Notice::Superseded);
            self.sign_again(true);
        }
    }

    fn look_for_twin(&mut self, address: SocketAddr) {
        if self.links.count(|link| link.purpose == Purpose::Twin) == 0 {
            self.own.next_clone_check =
                self.now.elapsed + self.config.probe_timeout * CLONE_RECHECK;
            self.dial(Purpose::Twin, address, Some(self.id()));
        }
    }

    fn sign_again(&mut self, spread: bool) {
        // The profile has been signed before, so this fails only for an absurd clock.
        if self.sign_profile(self.own.profile.clone(), false).is_ok() && spread {
            self.spread_record(self.own.record.clone(), None);
        }
    }

    fn sign_profile(&mut self, profile: Profile, left: bool) -> Result<(), InvalidField> {
        let own = &mut self.own;
        let last_sequence = own.rival.as_ref().unwrap_or(&own.record).sequence();
        own.record = sign(
            self.now,
            &self.config,
            &own.key,
            &profile,
            last_sequence,
            left,
        )?;
        own.rival = None;
        let earlier_reach = std::mem::replace(&mut own.reach, Reach::of(&profile.addresses));
        own.profile = profile;
        own.refresh_at = self.now.unix + self.config.refresh_period().as_secs();
        if self.own.reach != earlier_reach {
            self.rescope_addresses();
        }
        self.members.note_change();
        self.notify(Notice::Signed);
        Ok(())
    }
}
