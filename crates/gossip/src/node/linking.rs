//! Opening, accepting and closing links, within the pool's bounds.

use std::net::SocketAddr;

use peerlot_identity::{Certificate, NodeId, Record};

use super::Node;
use super::timeouts::Patience;
use crate::limits::{MAX_INBOUND_LINKS, MAX_INBOUND_LINKS_PER_PEER, MAX_OUTBOUND_LINKS};
use crate::links::{Link, Purpose};
use crate::{Effect, Farewell, LinkId, Message, Now, Refusal};

/// Links kept to random peers. With those that others keep to it, and the ring of watchers, news
/// has eight ways into a node.
pub(super) const GOSSIP_LINKS: usize = 3;

impl Node {
    /// Takes in a link that a peer opened, and names it. A `Close` may follow at once.
    pub fn accepted(&mut self, now: Now, remote: SocketAddr, certificate: &Certificate) -> LinkId {
        self.now = now;
        let peer = Some(certificate.node());
        self.make_room(MAX_INBOUND_LINKS_PER_PEER, |link| link.peer == peer);
        self.make_room(MAX_INBOUND_LINKS, |_| true);
        let link = self
            .links
            .add(now.elapsed, Purpose::Inbound, remote, peer)
            .id;
        self.connected(now, link, certificate);
        link
    }

    /// Reports that a dial has finished its handshake.
    pub fn connected(&mut self, now: Now, link: LinkId, certificate: &Certificate) {
        self.now = now;
        let Some(entry) = self.links.get_mut(link) else {
            return;
        };
        let peer = certificate.node();
        entry.peer = Some(peer);
        entry.certificate = Some(certificate.clone());
        entry.last_heard = now.elapsed;
        let purpose = entry.purpose;
        if purpose == Purpose::Gossip {
            entry.deadline = None;
        }
        self.counters.handshakes += 1;
        if self.revocations.contains(&peer) {
            self.refuse(Refusal::Revoked);
            self.dismiss_revoked(peer);
            return;
        }
        self.send(
            link,
            Message::Hello {
                record: self.own.record.clone(),
                instance: self.own.instance,
            },
        );
        if peer != self.id() && !self.own.record.has_left() {
            self.note_answer(link);
            self.weigh_seed(link, 1);
            self.begin_exchange(link, purpose);
            if purpose == Purpose::Gossip {
                self.prune_links();
            }
        }
    }

    /// Reports that a dial failed or a link ended. `by_peer` says that the other end closed it on
    /// purpose, which shows that it is alive.
    pub fn closed(&mut self, now: Now, link: LinkId, by_peer: bool) {
        self.now = now;
        if by_peer {
            self.note_answer(link);
        }
        let Some(entry) = self.links.remove(link) else {
            return;
        };
        if let Some(peer) = entry.peer.filter(|_| entry.is_up() && !by_peer) {
            self.redial_for_probe(peer);
        }
        self.link_ended(&entry);
    }

    fn make_room(&mut self, limit: usize, among: impl Fn(&Link) -> bool) {
        let inbound = self
            .links
            .iter()
            .filter(|link| link.purpose == Purpose::Inbound && among(link));
        if inbound.clone().count() >= limit
            && let Some(idlest) = inbound
                .min_by_key(|link| link.last_heard)
                .map(|link| link.id)
        {
            self.refuse(Refusal::LinkLimit);
            self.close(idlest, Farewell::Busy);
        }
    }

    pub(super) fn dial(
        &mut self,
        purpose: Purpose,
        address: SocketAddr,
        expect: Option<NodeId>,
    ) -> Option<LinkId> {
        if self.links.count(|link| link.purpose != Purpose::Inbound) >= MAX_OUTBOUND_LINKS {
            self.refuse(Refusal::LinkLimit);
            return None;
        }
        let deadline = self.now.elapsed + self.allowance(Patience::Routine);
        let entry = self.links.add(self.now.elapsed, purpose, address, expect);
        entry.deadline = Some(deadline);
        let link = entry.id;
        self.effects.push_back(Effect::Dial {
            link,
            address,
            expect,
        });
        Some(link)
    }

    /// The record's addresses that this node may dial. Those that have answered come first, and
    /// then those of its own IP version.
    pub(super) fn dialable(&self, record: &Record) -> Vec<SocketAddr> {
        let mut addresses = record.addresses().to_vec();
        addresses.retain(|address| self.own.reach.includes(address));
        let own = self.own.record.addresses();
        addresses.sort_by_key(|&address| {
            let is_foreign = !own.iter().any(|own| own.is_ipv4() == address.is_ipv4());
            (self.addresses.silence(&record.id(), address), is_foreign)
        });
        addresses
    }

    pub(super) fn close(&mut self, link: LinkId, farewell: Farewell) {
        if let Some(entry) = self.links.remove(link) {
            self.effects.push_back(Effect::Close { link, farewell });
            self.link_ended(&entry);
        }
    }

    pub(super) fn close_where(&mut self, farewell: Farewell, unwanted: impl Fn(&Link) -> bool) {
        for link in self.links.select(unwanted) {
            self.close(link, farewell);
        }
    }

    fn link_ended(&mut self, link: &Link) {
        match link.purpose {
            Purpose::Twin if link.greeting.is_none() => self.no_twin_answered(),
            Purpose::Join => self.join_attempt_ended(),
            _ => {}
        }
    }

    pub(super) fn expire_links(&mut self) {
        let now = self.now;
        self.close_where(Farewell::TimedOut, |link| {
            link.deadline
                .is_some_and(|deadline| deadline <= now.elapsed)
        });
        let expired = |certificate: &Certificate| certificate.not_after() <= now.unix;
        let outdated = |link: &Link| link.certificate.as_ref().is_some_and(expired);
        // A link can outlast the certificate that it began with, though its peer has renewed in time.
        let renewed = self.links.select(|link| {
            let held = || self.held_record(&link.peer?);
            outdated(link) && held().is_some_and(|record| !expired(record.certificate()))
        });
        for link in renewed {
            self.close(link, Farewell::Done);
        }
        self.close_where(Farewell::Untrusted, outdated);
    }

    /// Closes the links that this node opened and has no more use for.
    pub(super) fn prune_links(&mut self) {
        let watched = self.successor();
        let (mut gossip_links, mut watching) = (0, false);
        let mut unwanted = Vec::new();
        for link in self.links.iter().rev().filter(|link| link.is_up()) {
            let spare = match link.purpose {
                Purpose::Gossip => {
                    gossip_links += 1;
                    gossip_links > GOSSIP_LINKS
                }
                Purpose::Probe => true,
                Purpose::Inbound | Purpose::Join | Purpose::Twin => continue,
            };
            let watches = link.peer == watched && !watching;
            watching |= watches;
            if spare && !watches && link.deadline.is_none() {
                unwanted.push(link.id);
            }
        }
        for link in unwanted {
            self.close(link, Farewell::Done);
        }
    }
}
