//! Finding the cluster, and finding it again: seeds, remembered peers and peers given up as failed.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use peerlot_identity::{NodeId, Record};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::Node;
use super::members::Arrival;
use crate::budget::Bounded;
use crate::limits::MAX_LOST_PEERS;
use crate::links::Purpose;
use crate::{Config, Effect, LinkId, Now};

// Times on this page are in probe timeouts.

/// How long the seeds have to answer before callers may fill the memory.
const FIRST_JOIN_TIMEOUTS: u32 = 3;
/// The pause between attempts, which a lone node backs off to. Several fit in half a minute.
const RETRY_TIMEOUTS: u32 = 4;
/// How long a failed peer that others still vouch for is left alone between rechecks.
const RECHECK_TIMEOUTS: u32 = 10;
/// Rechecks under way at once.
const MAX_RECHECKS: usize = 32;
/// Lost peers that a lone node tries at once.
const LONE_ATTEMPTS: usize = 8;
/// Half the attempts go to this many latest losses, which old deaths would otherwise drown out.
const LATEST_LOSSES: usize = 8;
/// Seed addresses whose owner is remembered.
const MAX_SEED_ADDRESSES: usize = 64;

pub(super) struct Joining {
    /// Until then, only the seeds' answers enter the memory: whoever calls first may be a liar.
    first_join_until: Option<Duration>,
    next_attempt: Duration,
    pause: Duration,
    lost: Bounded<NodeId, Vec<SocketAddr>>,
    seed_owners: Bounded<SocketAddr, NodeId>,
    rechecks: VecDeque<NodeId>,
}

impl Joining {
    pub fn new(
        now: Now,
        config: &Config,
        remembered: Vec<(NodeId, Vec<SocketAddr>)>,
        seed: u64,
    ) -> Self {
        let mut lost = Bounded::new(MAX_LOST_PEERS, seed);
        for (id, addresses) in remembered {
            lost.push(id, addresses);
        }
        let pause = config.probe_timeout / 8;
        Self {
            first_join_until: Some(now.elapsed + config.probe_timeout * FIRST_JOIN_TIMEOUTS),
            next_attempt: now.elapsed + pause,
            pause,
            lost,
            seed_owners: Bounded::new(MAX_SEED_ADDRESSES, seed),
            rechecks: VecDeque::new(),
        }
    }

    pub fn next_deadline(&self) -> Duration {
        self.first_join_until.unwrap_or(self.next_attempt)
    }

    pub fn is_first_join(&self) -> bool {
        self.first_join_until.is_some()
    }

    pub fn lose(&mut self, record: &Record) {
        self.lost.push(record.id(), record.addresses().to_vec());
    }

    pub fn forget(&mut self, id: &NodeId) {
        self.lost.entries.shift_remove(id);
    }

    pub fn note_seed(&mut self, address: SocketAddr, owner: NodeId) {
        self.seed_owners.push(address, owner);
    }

    pub fn entries(&self) -> usize {
        self.lost.entries.len() + self.seed_owners.entries.len() + self.rechecks.len()
    }
}

impl Node {
    /// Answers `ResolveSeeds` with every address that the seeds have now, even if there is none.
    /// Returns the dials made: an address that has nothing new to offer is skipped.
    pub fn dial_seeds(&mut self, now: Now, addresses: &[SocketAddr]) -> Vec<LinkId> {
        self.now = now;
        let mut dials = Vec::new();
        for &address in addresses {
            if self.is_worth_dialling(address) {
                dials.extend(self.dial(Purpose::Join, address, None));
            }
        }
        self.join_attempt_ended();
        dials
    }

    /// Joins whoever answers at `address`. Returns `None` if too many dials are under way.
    pub fn join(&mut self, now: Now, address: SocketAddr) -> Option<LinkId> {
        self.now = now;
        self.dial(Purpose::Join, address, None)
    }

    /// Whether a seed at `address` is neither this node, nor a live peer, nor being dialled.
    pub fn is_worth_dialling(&self, address: SocketAddr) -> bool {
        let owner = self.joining.seed_owners.entries.get(&address).copied();
        let is_there = |record: &Record| {
            // Any member can put a seed's address beside its own.
            let claims = record.addresses().contains(&address);
            Some(record.id()) == owner
                || (claims && self.addresses.silence(&record.id(), address).is_none())
        };
        !is_there(&self.own.record)
            && !self.peers().any(|record| is_there(record))
            && self
                .links
                .count(|link| link.purpose == Purpose::Join && link.remote == address)
                == 0
    }

    /// A seed or lost peer has sent all that there was room for.
    pub(super) fn joined(&mut self) {
        if self.joining.is_first_join() {
            self.end_first_join();
            // This makes a newcomer known, and stops holders of an older record dialling its address.
            if !self.members.sampler.holds_everyone() {
                self.spread_record(self.own.record.clone(), None);
            }
        }
        if self.members.sampler.holds_everyone() {
            self.fill_gossip_links();
        }
    }

    pub(super) fn join_attempt_ended(&mut self) {
        if self.joining.is_first_join()
            && self.links.count(|link| link.purpose == Purpose::Join) == 0
        {
            self.end_first_join();
        }
    }

    fn end_first_join(&mut self) {
        self.joining.first_join_until = None;
        self.joining.next_attempt = self.now.elapsed + self.joining.pause;
        let waiting: Vec<_> = self
            .links
            .iter()
            .filter_map(|link| Some((link.id, link.greeting.clone()?)))
            .collect();
        for (link, record) in waiting {
            if self.takes_pushed_ids() {
                let fate = self.offer(&record, Arrival::Pushed);
                self.pass_on(record, fate, link);
            }
        }
    }

    pub(super) fn advance_joining(&mut self) {
        self.start_rechecks();
        if self.now.elapsed < self.joining.next_deadline() {
            return;
        }
        if self.joining.is_first_join() {
            // A seed that is sending its pages has a deadline of its own.
            if self
                .links
                .count(|link| link.purpose == Purpose::Join && link.is_up())
                > 0
            {
                self.joining.first_join_until = Some(self.now.elapsed + self.config.probe_timeout);
                return;
            }
            self.end_first_join();
        }
        let longest = self.config.probe_timeout * RETRY_TIMEOUTS;
        self.joining.pause = (self.joining.pause * 2).min(longest);
        self.joining.next_attempt = self.now.elapsed + self.joining.pause;
        let alone = self.members.live_count() == 0;
        // The odds make the cluster as a whole try about once, however large it is.
        let population = self.population() as u32;
        if self.rng.random_ratio(1, population) || alone {
            self.effects.push_back(Effect::ResolveSeeds);
        }
        // A node that has lost much of a sample gets the old one back sooner than a new one.
        let sampler = &self.members.sampler;
        let attempts = if alone || (sampler.is_depleted() && !sampler.holds_everyone()) {
            LONE_ATTEMPTS
        } else {
            usize::from(self.rng.random_ratio(1, population))
        };
        for _ in 0..attempts {
            self.try_lost_peer();
        }
    }

    fn try_lost_peer(&mut self) {
        let lost = &self.joining.lost.entries;
        if lost.is_empty() {
            return;
        }
        let first = if self.rng.random() {
            lost.len().saturating_sub(LATEST_LOSSES)
        } else {
            0
        };
        let Some((&id, addresses)) = lost.get_index(self.rng.random_range(first..lost.len()))
        else {
            return;
        };
        let in_scope: Vec<_> = addresses
            .iter()
            .filter(|address| self.own.reach.includes(address))
            .collect();
        if let Some(&&address) = in_scope.choose(&mut self.rng)
            && self.links.count(|link| link.peer == Some(id)) == 0
        {
            self.dial(Purpose::Join, address, Some(id));
        }
    }

    /// Someone vouches for a peer that is gone. If it only failed, it may be back.
    pub(super) fn queue_recheck(&mut self, id: NodeId) {
        let Some(tombstone) = self.members.tombstones.entries.get_mut(&id) else {
            return;
        };
        if tombstone.failed
            && !tombstone.record.has_left()
            && self.now.elapsed >= tombstone.next_recheck
            && self.joining.rechecks.len() < self.config.sampler.memory
            && !self.joining.rechecks.contains(&id)
            && self
                .links
                .count(|link| link.purpose == Purpose::Probe && link.peer == Some(id))
                == 0
        {
            tombstone.next_recheck =
                self.now.elapsed + self.config.probe_timeout * RECHECK_TIMEOUTS;
            self.joining.rechecks.push_back(id);
            self.start_rechecks();
        }
    }

    fn start_rechecks(&mut self) {
        while !self.joining.rechecks.is_empty()
            && self.links.count(|link| link.purpose == Purpose::Probe) < MAX_RECHECKS
            && self.may_retry()
            && let Some(id) = self.joining.rechecks.pop_front()
        {
            let Some(tombstone) = self.members.tombstones.entries.get(&id) else {
                continue;
            };
            if let Some(&address) = self.dialable(&tombstone.record).choose(&mut self.rng) {
                self.dial(Purpose::Probe, address, Some(id));
            }
        }
    }

    pub(super) fn peers_worth_remembering(&self) -> Vec<(NodeId, Vec<SocketAddr>)> {
        let lost = self
            .joining
            .lost
            .entries
            .iter()
            .map(|(&id, addresses)| (id, addresses.clone()));
        let held = self
            .members
            .sampler
            .memory()
            .iter()
            .take(MAX_LOST_PEERS / 2);
        let mut peers: Vec<_> = lost
            .chain(held.map(|(&id, held)| (id, held.record.addresses().to_vec())))
            .collect();
        peers.split_off(peers.len().saturating_sub(MAX_LOST_PEERS))
    }
}
