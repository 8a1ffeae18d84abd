//! Questions that the table answers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{NodeId, Record};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom, index};

use super::peer::{Peer, State};
use super::{MAX_DRAWS, PARTNER_CANDIDATES, PeerTable};
use crate::event::Coverage;
use crate::records::digest;

impl PeerTable {
    /// Every peer that a draw could return.
    pub fn all_served(&self) -> impl Iterator<Item = &Arc<Record>> {
        let alive = self.held.values().filter(|peer| peer.is_alive());
        alive.map(|peer| &peer.record)
    }

    pub fn served(&self, id: &NodeId) -> Option<&Arc<Record>> {
        let peer = self.held.get(id).filter(|peer| peer.is_alive())?;
        Some(&peer.record)
    }

    /// Alive or suspect.
    pub fn all_held(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.held.values().map(|peer| &peer.record)
    }

    pub fn held(&self, id: &NodeId) -> Option<&Arc<Record>> {
        self.held.get(id).map(|peer| &peer.record)
    }

    /// The last record of a peer that is down or has left.
    pub fn tombstone(&self, id: &NodeId) -> Option<&Arc<Record>> {
        self.tombstones.get(id).map(|peer| &peer.record)
    }

    pub(super) fn known(&self, id: &NodeId) -> Option<&Peer> {
        self.held.get(id).or_else(|| self.tombstones.get(id))
    }

    /// The suspects, each with the time since when.
    pub fn suspects(&self) -> Vec<(NodeId, Duration)> {
        let suspects = self.held.iter().filter_map(|(&id, peer)| match peer.state {
            State::Suspect { since, .. } => Some((id, since)),
            _ => None,
        });
        suspects.take(self.suspects).collect()
    }

    pub fn answered_at(&self, id: &NodeId) -> Option<Duration> {
        self.held.get(id)?.answered_at
    }

    /// Whether a report about the record with this `sequence` is out of date. A newer record shows
    /// that the key is in use, but not that its addresses are its own, so those must have answered.
    pub fn refutes(&self, id: &NodeId, sequence: u64) -> bool {
        let refutes = |peer: &Peer| peer.proven && peer.record.sequence() > sequence;
        self.held.get(id).is_some_and(refutes)
    }

    pub fn live_count(&self) -> usize {
        self.held.len() - self.suspects
    }

    pub fn suspect_count(&self) -> usize {
        self.suspects
    }

    /// The estimated number of other members.
    pub fn population(&self) -> usize {
        match self.coverage {
            Coverage::Whole => self.held.len(),
            Coverage::Sampled => self.sampler.population(),
        }
    }

    /// Whether the next new id is admitted outright.
    pub fn has_room_for_all(&self) -> bool {
        self.coverage == Coverage::Whole && self.sampler.wants_every_id()
    }

    /// Whether over a quarter of the memory is free.
    pub fn is_depleted(&self) -> bool {
        self.held.len() * 4 < self.config.sampler.memory * 3
    }

    pub fn sketch_bytes(&self) -> usize {
        self.sampler.sketch_bytes() + self.short_ids.bytes()
    }

    pub fn entries(&self) -> usize {
        self.held.len()
            + self.spot_checks.entries()
            + self.away.len()
            + self.tombstones.len()
            + self.vouched_for.len()
            + self.addresses.entries()
    }

    /// The served records and the node's own: what a digest covers and a catch-up sends.
    pub fn live_records(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.all_served().chain([&self.own])
    }

    pub fn digest(&mut self) -> u64 {
        let prints = || self.live_records().map(|it| it.fingerprint()).collect();
        let cached = self.digest.unwrap_or_else(|| digest(prints()));
        *self.digest.insert(cached)
    }

    /// The served peer whose id comes next after this node's, round the ring of ids.
    pub fn successor(&mut self) -> Option<NodeId> {
        let own = self.own.id();
        let cached = self.successor.unwrap_or_else(|| {
            let alive = self.held.iter().filter(|(_, peer)| peer.is_alive());
            alive.map(|(&id, _)| id).min_by_key(|&id| (id < own, id))
        });
        *self.successor.insert(cached)
    }

    /// Any served peer that `is_wanted`.
    pub fn draw_served(&mut self, is_wanted: impl Fn(&NodeId) -> bool) -> Option<NodeId> {
        let size = self.held.len();
        let drawn = index::sample(&mut self.rng, size, size.min(MAX_DRAWS)).into_iter();
        let mut peers = drawn.filter_map(|position| self.held.get_index(position));
        let found = peers.find(|(id, peer)| peer.is_alive() && is_wanted(id));
        found.map(|(&id, _)| id)
    }

    /// A served peer to gossip with. Others can make a peer answer, but not have it asked.
    pub fn draw_partner(&mut self) -> Option<NodeId> {
        // In a whole cluster a liar could return as a stranger, whose record has merely expired.
        let is_sampled = self.coverage == Coverage::Sampled;
        self.draw_least(|peer| peer.asked_at.filter(|_| is_sampled))
    }

    pub fn note_asked(&mut self, id: &NodeId, now: Duration) {
        if let Some(peer) = self.held.get_mut(id) {
            peer.asked_at = Some(now);
        }
    }

    /// A served peer that has not answered lately.
    pub fn draw_quiet(&mut self) -> Option<NodeId> {
        self.draw_least(|peer| peer.answered_at)
    }

    fn draw_least(&mut self, time: impl Fn(&Peer) -> Option<Duration>) -> Option<NodeId> {
        let size = self.held.len().max(1);
        // Where most are suspects, it takes more draws to find the others.
        let drawn = (0..MAX_DRAWS).map(|_| self.rng.random_range(0..size));
        let peers = drawn.filter_map(|position| self.held.get_index(position));
        let candidates = peers.filter(|(_, peer)| peer.is_alive());
        let least = (candidates.take(PARTNER_CANDIDATES)).min_by_key(|(_, peer)| time(peer));
        least.map(|(&id, _)| id)
    }

    /// The peers that this node does not serve, but another does by the fingerprints that it `knows`.
    pub fn departed(&self, knows: impl Fn(u64) -> bool) -> Vec<NodeId> {
        let suspects = self.held.iter().filter(|(_, peer)| !peer.is_alive());
        let absent = suspects
            .take(self.suspects)
            .chain(self.tombstones.iter().rev());
        let served = absent.filter(|(_, peer)| peer.last_live().is_some_and(&knows));
        served.map(|(&id, _)| id).collect()
    }

    /// The last record of a peer that is suspect, is down or has left.
    pub fn absent(&self, id: &NodeId) -> Option<&Arc<Record>> {
        let peer = self.known(id).filter(|peer| !peer.is_alive())?;
        Some(&peer.record)
    }

    /// Up to `count` distinct served records.
    pub fn draw_records(&mut self, count: usize, except: NodeId) -> Vec<Arc<Record>> {
        let size = self.held.len();
        let drawn = index::sample(&mut self.rng, size, (count + 1).min(size)).into_iter();
        let peers = drawn.filter_map(|position| self.held.get_index(position));
        let wanted = peers.filter(|&(&id, peer)| id != except && peer.is_alive());
        let mut records = Vec::with_capacity(count.min(size));
        records.extend(wanted.map(|(_, peer)| peer.record.clone()).take(count));
        records
    }

    /// The live records with a fingerprint that `is_new`. They come in random order, so that
    /// whatever part the asker has room for is a fair one.
    pub fn missing(&mut self, is_new: impl Fn(u64) -> bool) -> Vec<Arc<Record>> {
        let missing = self.live_records().filter(|it| is_new(it.fingerprint()));
        let mut records = Vec::from_iter(missing.cloned());
        records.shuffle(&mut self.rng);
        records
    }

    /// The record's addresses that this node may dial. Those that have answered come first, and
    /// then those of its own IP version.
    pub fn dialable(&self, record: &Record) -> Vec<SocketAddr> {
        let mut addresses = record.addresses().to_vec();
        addresses.retain(|address| self.scopes.includes(address));
        addresses.sort_by_key(|&address| {
            let mut own = self.own.addresses().iter();
            let is_foreign = !own.any(|own| own.is_ipv4() == address.is_ipv4());
            (self.addresses.misses(&record.id(), address), is_foreign)
        });
        addresses
    }

    /// Any one of these that this node may dial.
    pub fn any_dialable(&mut self, addresses: &[SocketAddr]) -> Option<SocketAddr> {
        let dialable = addresses.iter().filter(|it| self.scopes.includes(it));
        Vec::from_iter(dialable)
            .choose(&mut self.rng)
            .map(|it| **it)
    }

    /// Whether this node or a served peer is at `address`. Any member can put another's address
    /// beside its own, so a claim that is yet to be checked does not count.
    pub fn is_occupied(&self, address: SocketAddr) -> bool {
        self.live_records().any(|record| {
            record.addresses().contains(&address)
                && self.addresses.misses(&record.id(), address).is_none()
        })
    }

    /// The addresses of served peers that are not themselves served.
    pub fn hidden_addresses(&self) -> impl Iterator<Item = (NodeId, SocketAddr)> {
        let served = self.addresses.tracked().filter_map(|id| self.served(&id));
        served.flat_map(|record| self.addresses.hidden(record).map(|at| (record.id(), at)))
    }
}
