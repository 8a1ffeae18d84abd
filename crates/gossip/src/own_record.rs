//! The node's own record: signing it, refreshing it, and dealing with newer records of the same key.
//!
//! Such a record is from an earlier run whose sequence number was lost, or from a clone: another
//! process with this key. The node dials the record's address to tell which. It outbids an earlier
//! run, but not a clone, or the two would outbid each other for ever.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::limits::check_services;
use peerlot_identity::{Claims, InvalidField, NodeKey, Record, Services};
use rand::{Rng, RngExt};

use crate::event::{CloseReason, Event, LinkInfo, Outbox, Purpose};
use crate::records::supersedes;
use crate::scope::Scopes;
use crate::{Config, Notice, Now, Profile};

/// Probe timeouts between looks at whether a clone is still there.
const CLONE_RECHECK_TIMEOUTS: u32 = 10;

pub(crate) struct OwnRecord {
    config: Config,
    key: NodeKey,
    profile: Profile,
    /// Most important first. The record has those that the profile leaves room for.
    services: Vec<(String, u16)>,
    record: Arc<Record>,
    /// Random for each run, which tells a clone from the node itself.
    instance: u64,
    refresh_at: u64,
    /// The newest record of this key that this process did not sign, until it is outbid.
    newer: Option<Arc<Record>>,
    clone_at: Option<SocketAddr>,
    check: CloneCheck,
}

#[derive(Clone, Copy, PartialEq)]
enum CloneCheck {
    Idle { next: Duration },
    Dialling,
}

impl OwnRecord {
    pub fn new(
        now: Now,
        config: &Config,
        key: NodeKey,
        profile: Profile,
        last_sequence: u64,
        rng: &mut impl Rng,
    ) -> Result<Self, InvalidField> {
        Ok(Self {
            record: sign(now, config, &key, &profile, &[], last_sequence, false)?,
            services: Vec::new(),
            instance: rng.next_u64(),
            // Nodes that start together spread their refreshes evenly from the first second.
            refresh_at: now.unix + rng.random_range(0..=config.refresh_period().as_secs()),
            newer: None,
            clone_at: None,
            check: CloneCheck::Idle { next: now.elapsed },
            config: config.clone(),
            key,
            profile,
        })
    }

    pub fn record(&self) -> &Arc<Record> {
        &self.record
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    pub fn instance(&self) -> u64 {
        self.instance
    }

    pub fn clone_at(&self) -> Option<SocketAddr> {
        self.clone_at
    }

    /// Signs a changed profile. On failure the old one stays.
    pub fn set_profile(&mut self, profile: Profile, out: &mut Outbox) -> Result<(), InvalidField> {
        if profile != self.profile && !self.record.has_left() {
            self.sign(profile, false, out)?;
            out.emit(Event::Signed { spread: true });
        }
        Ok(())
    }

    /// Signs a record if these services change what it says.
    pub fn set_services(&mut self, services: Vec<(String, u16)>, out: &mut Outbox) {
        self.services = services;
        let offered = offerable(&self.profile, &self.services);
        if offered != *self.record.services() && !self.record.has_left() {
            self.sign_again(true, out);
        }
    }

    /// Signs a leave, and says whether to send it: that would take a clone out too.
    pub fn leave(&mut self, out: &mut Outbox) -> bool {
        self.sign(self.profile.clone(), true, out).is_ok() && self.clone_at.is_none()
    }

    /// Does what is due. `spread_refresh` says whether a mere refresh is worth flooding.
    pub fn round(&mut self, spread_refresh: bool, out: &mut Outbox) {
        match (self.check, self.clone_at) {
            (CloneCheck::Idle { next }, Some(address)) if out.elapsed() >= next => {
                self.dial_clone(address, out);
            }
            // There may have been no room to dial when the newer record was first seen.
            (CloneCheck::Idle { .. }, None) => self.examine_newer(out),
            _ => {}
        }
        let step_allowed = self.config.refresh_period().as_secs() / 4;
        let clock_stepped_back = self.record.issued().saturating_sub(out.now.unix) > step_allowed;
        if (out.now.unix >= self.refresh_at || clock_stepped_back) && self.newer.is_none() {
            self.sign_again(spread_refresh, out);
        }
    }

    /// Handles a record of this node's own key that came from a peer.
    pub fn hear(&mut self, record: &Arc<Record>, out: &mut Outbox) {
        if supersedes(record, self.newer.as_ref().unwrap_or(&self.record)) {
            self.newer = Some(record.clone());
            self.examine_newer(out);
        }
    }

    /// Handles a greeting on a link whose other end has this node's key.
    pub fn greeted(
        &mut self,
        link: LinkInfo,
        record: Arc<Record>,
        instance: u64,
        out: &mut Outbox,
    ) {
        if instance != self.instance {
            if supersedes(&record, &self.record) {
                self.newer = Some(record);
            }
            if self.check != CloneCheck::Dialling {
                self.rest(out);
            }
            if self.clone_at.replace(link.remote).is_none() {
                out.notify(Notice::CloneFound(link.remote));
            }
        } else if link.purpose == Purpose::CloneCheck {
            self.no_clone(out);
        }
        if link.purpose != Purpose::Inbound {
            out.emit(Event::Close(link.id, CloseReason::Done));
        }
    }

    /// The dial for a clone is over. It was `unanswered` if it went out and nobody greeted.
    pub fn check_ended(&mut self, unanswered: bool, out: &mut Outbox) {
        self.rest(out);
        if unanswered {
            self.no_clone(out);
        }
    }

    fn rest(&mut self, out: &Outbox) {
        let next = out.elapsed() + self.config.probe_timeout * CLONE_RECHECK_TIMEOUTS;
        self.check = CloneCheck::Idle { next };
    }

    fn examine_newer(&mut self, out: &mut Outbox) {
        let Some(newer) = &self.newer else { return };
        let own = self.record.addresses();
        let is_elsewhere = |at: &&SocketAddr| !own.contains(at) && Scopes::of(own).includes(at);
        match newer.addresses().iter().find(is_elsewhere) {
            Some(&address) if !newer.has_left() => self.dial_clone(address, out),
            _ => self.no_clone(out),
        }
    }

    fn dial_clone(&mut self, address: SocketAddr, out: &mut Outbox) {
        if std::mem::replace(&mut self.check, CloneCheck::Dialling) != CloneCheck::Dialling {
            out.emit(Event::Dial {
                purpose: Purpose::CloneCheck,
                address,
                expect: self.record.id(),
            });
        }
    }

    /// Concludes that any newer record of this key is from an earlier run, and outbids it.
    fn no_clone(&mut self, out: &mut Outbox) {
        if self.clone_at.take().is_some() {
            out.notify(Notice::CloneGone);
        }
        if self.newer.is_some() && !self.record.has_left() {
            out.notify(Notice::Superseded);
            self.sign_again(true, out);
        }
    }

    fn sign_again(&mut self, spread: bool, out: &mut Outbox) {
        // The profile has been signed before, so this fails only for an absurd clock.
        if self.sign(self.profile.clone(), false, out).is_ok() {
            out.emit(Event::Signed { spread });
        }
    }

    fn sign(&mut self, profile: Profile, left: bool, out: &mut Outbox) -> Result<(), InvalidField> {
        let last = self.newer.as_ref().unwrap_or(&self.record).sequence();
        let (config, key, services) = (&self.config, &self.key, &self.services);
        self.record = sign(out.now, config, key, &profile, services, last, left)?;
        self.newer = None;
        self.profile = profile;
        self.refresh_at = out.now.unix + self.config.refresh_period().as_secs();
        out.notify(Notice::Signed);
        Ok(())
    }
}

/// The first of the services `wanted` that the certificate allows and the tags leave room for.
fn offerable(profile: &Profile, wanted: &[(String, u16)]) -> Services {
    let mut offered = Services::new();
    for (name, port) in wanted {
        if profile.certificate.allows_service(name) && !offered.contains_key(name) {
            offered.insert(name.clone(), *port);
            if check_services(&offered, &profile.tags).is_err() {
                offered.remove(name);
            }
        }
    }
    offered
}

fn sign(
    now: Now,
    config: &Config,
    key: &NodeKey,
    profile: &Profile,
    services: &[(String, u16)],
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
    let (certificate, services) = (&profile.certificate, offerable(profile, services));
    Record::sign_with_services(key, certificate, &claims, &services)
        // A certificate with fields of a later release may have taken their room.
        .or_else(|_| Record::sign(key, certificate, &claims))
        .map(Arc::new)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    const LATER: u64 = START + 500;

    fn own() -> OwnRecord {
        let profile = Profile {
            certificate: certificate(0),
            addresses: vec![address(0)],
            tags: Default::default(),
        };
        OwnRecord::new(at(0.0), &Config::default(), key(0), profile, 0, &mut rng()).unwrap()
    }

    fn elsewhere() -> Arc<Record> {
        record_with(0, |claims| {
            (claims.sequence, claims.addresses) = (LATER, vec![address(7)]);
        })
    }

    #[test]
    fn an_earlier_run_at_the_same_address_is_outbid_at_once() {
        let (mut own, out) = (own(), &mut outbox());
        own.hear(&record(0, LATER), out);
        assert_eq!(out.events(), [Event::Signed { spread: true }]);
        assert_eq!(own.record().sequence(), LATER + 1);
    }

    #[test]
    fn an_earlier_run_elsewhere_is_outbid_once_its_address_is_silent() {
        let (mut own, out) = (own(), &mut outbox());
        own.hear(&elsewhere(), out);
        own.round(true, out);
        assert!(matches!(out.events()[..], [Event::Dial { address: at, .. }] if at == address(7)));
        own.check_ended(true, out);
        assert_eq!(own.record().sequence(), LATER + 1);
    }

    #[test]
    fn a_clone_is_not_outbid_until_it_stops_answering() {
        let (mut own, out) = (own(), &mut outbox());
        own.hear(&elsewhere(), out);
        let mut link = link(0, Purpose::CloneCheck);
        link.remote = address(7);
        own.greeted(link, elsewhere(), !own.instance(), out);
        own.check_ended(false, out);
        own.round(true, out.at(5.0 * 3600.0));
        assert_eq!(own.clone_at(), Some(address(7)));
        assert_eq!(own.record().sequence(), START);
        own.check_ended(true, out);
        assert_eq!(own.clone_at(), None);
        assert!(own.record().sequence() > LATER);
    }

    #[test]
    fn services_are_signed_when_they_change_and_outlast_a_refresh() {
        let (mut own, out) = (own(), &mut outbox());
        own.set_services(vec![("web".into(), 80)], out);
        own.set_services(vec![("web".into(), 80), ("web".into(), 81)], out);
        assert_eq!(out.events(), [Event::Signed { spread: true }]);
        own.round(true, out.at(5.0 * 3600.0));
        assert!(own.record().sequence() > LATER);
        assert_eq!(own.record().services()["web"], 80);
    }

    #[test]
    fn the_last_services_give_way_to_tags_and_return_when_there_is_room() {
        let (mut own, out) = (own(), &mut outbox());
        own.set_services(vec![("web".into(), 80), ("db".into(), 81)], out);
        let (plain, mut crowded) = (own.profile().clone(), own.profile().clone());
        crowded.tags = (0..4).map(|n| (n.to_string(), "v".repeat(252))).collect();
        own.set_profile(crowded, out).unwrap();
        assert_eq!(Vec::from_iter(own.record().services().keys()), ["web"]);
        own.set_profile(plain, out).unwrap();
        assert_eq!(own.record().services().len(), 2);
    }
}
