//! The facade: a node's public methods, over the machines that do the work.
//!
//! Each method hands its input to the machines that it concerns, and then runs the events that they
//! emit until there is none. `receive.rs` does that for messages, `round.rs` for timers, and
//! `route.rs` for events. None of them keeps state or sets a limit of its own.

mod receive;
mod round;
mod route;
mod status;

use std::net::SocketAddr;
use std::time::Duration;

use peerlot_identity::{AuthorityId, Certificate, InvalidField, NodeKey, Revocation};
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};

use crate::bootstrap::Bootstrap;
use crate::checkup::Checkup;
use crate::detector::Detector;
use crate::dissemination::Dissemination;
use crate::event::{CloseReason, LinkInfo, Outbox, Purpose};
use crate::links::LinkPool;
use crate::own_record::OwnRecord;
use crate::peers::PeerTable;
use crate::trust::Trust;
use crate::{Config, Effect, LinkId, Message, Notice, Now, Profile, Refusal, Remembered};

/// One member of a cluster. The crate's documentation gives the calling order.
pub struct Node {
    interval: Duration,
    next_round: Duration,
    out: Outbox,
    own: OwnRecord,
    trust: Trust,
    peers: PeerTable,
    links: LinkPool,
    detector: Detector,
    bootstrap: Bootstrap,
    dissemination: Dissemination,
    checkup: Checkup,
}

impl Node {
    /// Starts a node, which at once asks for its seeds. All its randomness comes from `seed`, so
    /// that must be secret. Fails if the profile does not fit in a record.
    pub fn new(
        now: Now,
        config: Config,
        key: NodeKey,
        profile: Profile,
        remembered: Remembered,
        seed: [u8; 32],
    ) -> Result<Self, InvalidField> {
        // A stream for each machine, so that a change to one does not reshuffle the others.
        let mut streams = StdRng::from_seed(seed);
        let mut stream = || StdRng::from_rng(&mut streams);
        let own = OwnRecord::new(
            now,
            &config,
            key,
            profile,
            remembered.sequence,
            &mut stream(),
        )?;
        let mut node = Self {
            interval: config.interval,
            // Nodes that start together should not keep in step.
            next_round: now.elapsed + config.interval.mul_f64(stream().random()),
            out: Outbox::new(now),
            trust: Trust::new(remembered.revocations, stream().next_u64()),
            peers: PeerTable::new(&config, own.record().clone(), stream()),
            links: LinkPool::new(stream()),
            detector: Detector::new(&config, stream()),
            bootstrap: Bootstrap::new(now, &config, remembered.peers, stream()),
            dissemination: Dissemination::new(&config, stream()),
            checkup: Checkup::new(&config),
            own,
        };
        if remembered.sampling {
            node.peers.presume_large_cluster(&mut node.out);
        }
        node.out.notify(Notice::Signed);
        node.out.effect(Effect::ResolveSeeds);
        node.settle();
        Ok(node)
    }

    /// The next thing for the driver to do.
    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.out.next_effect()
    }

    /// Takes in a link that a peer opened, and names it. A `Close` may follow at once.
    pub fn accepted(&mut self, now: Now, remote: SocketAddr, certificate: &Certificate) -> LinkId {
        self.out.now = now;
        let link = self.links.accept(remote, certificate.node(), &mut self.out);
        self.connected(now, link, certificate);
        link
    }

    /// Reports that a dial has finished its handshake.
    pub fn connected(&mut self, now: Now, link: LinkId, certificate: &Certificate) {
        self.out.now = now;
        if let Some(link) = self.links.connected(link, certificate, &mut self.out) {
            match self.trust.screen_key(certificate) {
                Ok(()) => self.greet(&link),
                Err(reason) => self.turn_away(&link, reason),
            }
        }
        self.settle();
    }

    fn greet(&mut self, link: &LinkInfo) {
        let hello = Message::Hello {
            record: self.own.record().clone(),
            instance: self.own.instance(),
        };
        self.out.send(link.id, hello);
        if link.peer == self.id() || self.has_left() {
            return;
        }
        self.note_answer(link);
        self.checkup.connected(link, &mut self.out);
        if link.purpose == Purpose::Inbound {
            return;
        }
        self.learn_pace_from_seed(link, 1);
        let situation = self.exchange_situation();
        self.dissemination.connected(link, situation, &mut self.out);
        if link.purpose == Purpose::Gossip {
            self.run_events();
            self.prune_links();
        }
    }

    fn turn_away(&mut self, link: &LinkInfo, reason: Refusal) {
        self.out.refuse(reason);
        match reason {
            Refusal::Revoked => self.dismiss_revoked(link.peer),
            _ => self.links.close(link.id, CloseReason::Done, &mut self.out),
        }
    }

    /// Reports that a dial failed or a link ended. `by_peer` says that the other end closed it on
    /// purpose, which shows that it is alive.
    pub fn closed(&mut self, now: Now, link: LinkId, by_peer: bool) {
        self.out.now = now;
        let established = self.links.info(link);
        self.links.ended(link, &mut self.out);
        match established {
            Some(link) if by_peer => self.note_answer(&link),
            Some(link) => self.detector.link_broke(link.peer, &mut self.out),
            None => {}
        }
        self.settle();
    }

    /// Answers `ResolveSeeds` with every address that the seeds have now, even if there is none.
    /// Returns the dials made: an address that has nothing new to offer is skipped.
    pub fn dial_seeds(&mut self, now: Now, addresses: &[SocketAddr]) -> Vec<LinkId> {
        let dials = self.dial_seeds_so_far(now, addresses);
        self.bootstrap.lookups_done();
        self.join_attempt_ended();
        self.settle();
        dials
    }

    /// The same for some of the seeds, while the names of others are still being looked up. The
    /// node goes on waiting for those until [`dial_seeds`](Self::dial_seeds) brings the last.
    pub fn dial_seeds_so_far(&mut self, now: Now, addresses: &[SocketAddr]) -> Vec<LinkId> {
        self.out.now = now;
        let mut dials = Vec::new();
        for &address in addresses {
            if self.is_worth_dialling(address) {
                dials.extend(self.dial(Purpose::Seed, address, None));
                self.bootstrap.seed_dialled();
            }
        }
        self.settle();
        dials
    }

    /// Joins whoever answers at `address`. Returns `None` if too many dials are under way.
    pub fn join(&mut self, now: Now, address: SocketAddr) -> Option<LinkId> {
        self.out.now = now;
        let link = self.dial(Purpose::Seed, address, None);
        self.settle();
        link
    }

    /// Signs and spreads a changed profile. On failure the old one stays.
    pub fn set_profile(&mut self, now: Now, profile: Profile) -> Result<(), InvalidField> {
        self.out.now = now;
        let moves = profile.addresses != self.own.profile().addresses;
        self.own.set_profile(profile, &mut self.out)?;
        if moves {
            self.bootstrap.network_changed(now.elapsed);
            self.checkup.moved(self.out.counters.rounds);
        }
        self.settle();
        Ok(())
    }

    /// Offers these services, by name and port, in place of any before. It signs and spreads a record
    /// if that changes what the node offers, so the caller must keep to the allowance for changes.
    ///
    /// Services never stand in the way of a profile. Each record has those that are valid, that the
    /// certificate allows and that the tags leave room for, the first ones first.
    pub fn set_services(&mut self, now: Now, services: Vec<(String, u16)>) {
        self.out.now = now;
        self.own.set_services(services, &mut self.out);
        self.settle();
    }

    /// Tells every linked peer that this node is leaving. It takes no further part after that.
    pub fn leave(&mut self, now: Now) {
        self.out.now = now;
        if self.own.leave(&mut self.out) {
            for link in self.links.established() {
                let leave = vec![self.own.record().clone()];
                self.out.send(link.id, Message::news(leave, Vec::new()));
            }
        }
    }

    fn has_left(&self) -> bool {
        self.own.record().has_left()
    }

    /// Applies and spreads a revocation. Returns false if there is no room for it.
    pub fn revoke(&mut self, now: Now, revocation: Revocation) -> bool {
        self.out.now = now;
        let id = revocation.node();
        self.learn_revocations(vec![revocation], None);
        self.settle();
        self.is_revoked(&id)
    }

    /// Drops every record, link and revocation that rests on an authority not in `trusted`, and
    /// refuses such from now on. Call it again when an authority is added.
    pub fn retain_authorities(&mut self, now: Now, trusted: &[AuthorityId]) {
        self.out.now = now;
        self.trust.retain_authorities(trusted);
        let is_retired = |record: &_| !self.trust.trusts(authority_of(record));
        self.peers.retire(is_retired, &mut self.out);
        self.links.retain_authorities(trusted, &mut self.out);
        self.settle();
    }
}

fn authority_of(record: &peerlot_identity::Record) -> AuthorityId {
    record.certificate().authority()
}
