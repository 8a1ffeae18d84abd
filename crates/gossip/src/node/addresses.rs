//! Checks of each address of a peer that has several, at once or one after another.
//!
//! A probe is content with an answer at any one of them, so a member could otherwise have a
//! bystander's address served beside its own, or between probes. A peer's addresses are served on
//! its word until one stays silent, or is withdrawn unchecked. From then on, only those that have
//! answered are served.

use std::net::SocketAddr;
use std::time::Duration;

use foldhash::fast::FixedState;
use peerlot_identity::{NodeId, Record};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::Node;
use super::timeouts::Patience;
use crate::ChangeKind;
use crate::budget::{Bounded, Map};
use crate::limits::MAX_TRACKED_PEERS;
use crate::links::Purpose;
use crate::scope::Reach;

/// Rounds between second looks, each at one address that did answer. A look costs a handshake.
const SECOND_LOOK_ROUNDS: u64 = 240;
/// Rounds between the checks of a node that is strained, or in a mass join.
const BUSY_ROUNDS: u64 = 8;
/// All holders hear of a new address at once, so they spread their checks to about this many a round.
const CHECKERS_PER_ROUND: usize = 64;
/// Rounds that a peer's checks rest after a miss, so that it cannot aim a stream of dials.
const REST_ROUNDS: u32 = 10;
/// The wait before a silent address is tried again doubles at most this often.
const MAX_BACKOFF: u32 = 9;

pub(super) struct Addresses {
    /// The held peers that have several addresses, have moved, or have left and returned.
    peers: Map<NodeId, Checks>,
    /// Peers that were let go before all their addresses had answered.
    unproven: Bounded<NodeId, ()>,
}

#[derive(Default)]
struct Checks {
    /// Those that this node may dial.
    addresses: Vec<Address>,
    /// Whether the peer's word is no longer taken. Signing or leaving does not undo it.
    strict: bool,
    /// Peers are checked in this order, and not before it.
    next_turn: Duration,
    /// The address being dialled, and its deadline.
    under_way: Option<(SocketAddr, Duration)>,
    /// Whether the peer is withheld for want of an address, and has yet to fail a probe.
    awaits_probe: bool,
}

#[derive(Clone, Copy)]
struct Address {
    at: SocketAddr,
    answered: bool,
    misses: u32,
    due: Duration,
}

impl Checks {
    /// Takes on the record's addresses, and keeps what is known of those that it had before.
    fn adopt(&mut self, record: &Record, reach: Reach, due: Duration) {
        let before = std::mem::take(&mut self.addresses);
        for &at in record.addresses() {
            if reach.includes(&at) && self.find(at).is_none() {
                let known = before.iter().find(|address| address.at == at);
                self.addresses.push(known.copied().unwrap_or(Address {
                    at,
                    answered: false,
                    misses: 0,
                    due,
                }));
            }
        }
    }

    fn find(&mut self, at: SocketAddr) -> Option<&mut Address> {
        self.addresses.iter_mut().find(|address| address.at == at)
    }

    fn answered(&self) -> impl Iterator<Item = SocketAddr> {
        let answered = self.addresses.iter().filter(|address| address.answered);
        answered.map(|address| address.at)
    }

    fn serves(&self, at: SocketAddr) -> bool {
        let served = |address: &Address| address.at == at && (address.answered || !self.strict);
        self.addresses.iter().any(served)
    }

    fn serves_none(&self) -> bool {
        !self.addresses.iter().any(|address| self.serves(address.at))
    }

    fn is_proven(&self) -> bool {
        self.addresses.iter().all(|address| address.answered)
    }

    fn next_due(&self, now: Duration) -> Option<SocketAddr> {
        let waiting = self.addresses.iter().filter(|address| !address.answered);
        let first = waiting.min_by_key(|address| address.due)?;
        (self.under_way.is_none() && first.due.max(self.next_turn) <= now).then_some(first.at)
    }
}

impl Addresses {
    pub fn new(seed: u64) -> Self {
        Self {
            peers: Map::with_hasher(FixedState::with_seed(seed)),
            unproven: Bounded::new(MAX_TRACKED_PEERS, seed),
        }
    }

    /// Notes a peer's new addresses, to be checked from `due` on.
    fn track(&mut self, record: &Record, reach: Reach, due: Duration) {
        let id = record.id();
        let checks = self.peers.entry(id).or_insert_with(|| Checks {
            strict: self.unproven.entries.shift_remove(&id).is_some(),
            next_turn: due,
            ..Checks::default()
        });
        checks.strict |= !checks.is_proven();
        checks.adopt(record, reach, due);
    }

    /// Those of a held record's addresses that are not served.
    pub fn hidden(&self, record: &Record) -> impl Iterator<Item = SocketAddr> {
        let checks = self.peers.get(&record.id());
        let claimed = record.addresses().iter().copied();
        claimed.filter(move |&at| checks.is_some_and(|checks| !checks.serves(at)))
    }

    /// How many checks an address has missed; `None` if it has answered, or needs no check.
    pub fn silence(&self, id: &NodeId, at: SocketAddr) -> Option<u32> {
        let checks = self.peers.get(id)?;
        let address = checks.addresses.iter().find(|address| address.at == at);
        address.map_or(Some(MAX_BACKOFF), |address| {
            (!address.answered).then_some(address.misses)
        })
    }

    pub fn forget(&mut self, id: NodeId) {
        if let Some(checks) = self.peers.swap_remove(&id)
            && (checks.strict || !checks.is_proven())
        {
            self.unproven.push(id, ());
        }
    }

    /// Notes an answer at one of the peer's addresses, and says whether that one was hidden.
    pub fn note_answer(&mut self, id: &NodeId, at: SocketAddr) -> bool {
        let Some(checks) = self.peers.get_mut(id) else {
            return false;
        };
        checks.under_way.take_if(|(dialled, _)| *dialled == at);
        checks.awaits_probe = false;
        let was_hidden = !checks.serves(at);
        if let Some(address) = checks.find(at) {
            (address.answered, address.misses) = (true, 0);
        }
        was_hidden && checks.serves(at)
    }

    /// Whether this failed probe is the first of a peer that was withheld for want of an address.
    pub fn note_failed_probe(&mut self, id: &NodeId) -> bool {
        let checks = self.peers.get_mut(id);
        checks.is_some_and(|checks| std::mem::take(&mut checks.awaits_probe))
    }

    pub fn entries(&self) -> usize {
        self.peers.len() + self.unproven.entries.len()
    }
}

impl Node {
    /// The addresses in [`peers`](Self::peers) that should not be served: those in a scope that this
    /// node does not dial, and those where the key has not answered it. Each peer has another.
    pub fn hidden_addresses(&self) -> impl Iterator<Item = (NodeId, SocketAddr)> {
        let served = self.addresses.peers.keys().filter_map(|id| self.peer(id));
        served.flat_map(|record| self.addresses.hidden(record).map(|at| (record.id(), at)))
    }

    /// Notes a record that entered the memory. A stranger's only address is left to its watcher.
    pub(super) fn track_admitted(&mut self, record: &Record, has_returned: bool) {
        if has_returned
            || record.addresses().len() > 1
            || self.addresses.unproven.entries.contains_key(&record.id())
        {
            self.track_addresses(record);
        }
    }

    /// Has the addresses in a held peer's latest record checked.
    pub(super) fn track_addresses(&mut self, record: &Record) {
        let spread = (self.members.live_count() / CHECKERS_PER_ROUND) as u32;
        let due = self.now.elapsed + self.config.interval * self.rng.random_range(0..=spread);
        self.addresses.track(record, self.own.reach, due);
    }

    /// Follows a change in the scopes that this node dials.
    pub(super) fn rescope_addresses(&mut self) {
        for id in Vec::from_iter(self.addresses.peers.keys().copied()) {
            if let Some(record) = self.held_record(&id).cloned() {
                self.addresses.peers[&id].adopt(&record, self.own.reach, self.now.elapsed);
                self.served_addresses_changed(id);
            }
        }
    }

    fn served_addresses_changed(&mut self, id: NodeId) {
        if !self.withhold_if_addressless(id)
            && let Some(record) = self.peer(&id).cloned()
        {
            self.changed(ChangeKind::Updated, record);
        }
    }

    /// Withholds a peer that has no address left to serve, and says whether it did.
    pub(super) fn withhold_if_addressless(&mut self, id: NodeId) -> bool {
        let checks = self.addresses.peers.get(&id);
        let withheld = checks.is_some_and(Checks::serves_none) && self.withhold(id);
        if withheld {
            self.addresses.peers[&id].awaits_probe = true;
        }
        withheld
    }

    /// Judges the checks that are overdue, and begins at most one.
    pub(super) fn check_addresses(&mut self) {
        let (now, round) = (self.now.elapsed, self.counters.rounds);
        let is_busy = self.load.is_strained() || self.load.is_rush();
        if self.addresses.peers.is_empty() || (is_busy && !round.is_multiple_of(BUSY_ROUNDS)) {
            return;
        }
        self.judge_overdue_checks();
        let chosen = if round.is_multiple_of(SECOND_LOOK_ROUNDS) {
            self.any_answered_address()
        } else {
            self.next_unanswered_address()
        };
        let Some((id, at)) = chosen else { return };
        let deadline = now + self.allowance(Patience::Routine);
        self.addresses.peers[&id].next_turn = now;
        // A probe tries every address, so a peer is not withheld just because its first is silent.
        if self.addresses.peers[&id].answered().count() == 0 {
            self.probe(id, Patience::Routine, Purpose::Probe);
        } else if self.dial(Purpose::Probe, at, Some(id)).is_some() {
            self.addresses.peers[&id].under_way = Some((at, deadline));
        }
    }

    fn judge_overdue_checks(&mut self) {
        let (now, rest) = (self.now.elapsed, self.config.interval * REST_ROUNDS);
        let mut narrowed = Vec::new();
        for (&id, checks) in &mut self.addresses.peers {
            let Some((at, _)) = checks.under_way.take_if(|(_, deadline)| *deadline <= now) else {
                continue;
            };
            if !checks.strict || checks.serves(at) {
                narrowed.push(id);
            }
            (checks.strict, checks.next_turn) = (true, now + rest);
            if let Some(address) = checks.find(at) {
                address.answered = false;
                address.due = now + rest * (1 << address.misses);
                address.misses = (address.misses + 1).min(MAX_BACKOFF);
            }
        }
        for id in narrowed {
            self.served_addresses_changed(id);
        }
    }

    /// Withheld peers are left to their retries, which are rationed.
    fn next_unanswered_address(&self) -> Option<(NodeId, SocketAddr)> {
        let due = self.addresses.peers.iter().filter_map(|(&id, checks)| {
            let at = checks.next_due(self.now.elapsed)?;
            self.peer(&id).map(|_| (checks.next_turn, id, at))
        });
        due.min().map(|(_, id, at)| (id, at))
    }

    /// A peer's only working address is left to its probes.
    fn any_answered_address(&mut self) -> Option<(NodeId, SocketAddr)> {
        let position = self.rng.random_range(0..self.addresses.peers.len());
        let (&id, checks) = self.addresses.peers.get_index(position)?;
        let answered: Vec<_> = checks.answered().collect();
        let &at = answered.choose(&mut self.rng)?;
        (answered.len() > 1 && checks.under_way.is_none()).then_some((id, at))
    }
}
