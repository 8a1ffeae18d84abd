//! Checks of each address of a peer that has several, at once or one after another.
//!
//! A probe is content with an answer at any one of them, so a member could otherwise have a
//! bystander's address served beside its own, or between probes. A peer's addresses are served on
//! its word until one stays silent, or is withdrawn unchecked. From then on, only those that have
//! answered are served.

use std::net::SocketAddr;
use std::time::Duration;

use peerlot_identity::{NodeId, Record};
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use crate::bounded::{BoundedMap, Map, map};
use crate::limits::MAX_TRACKED_PEERS;
use crate::scope::Scopes;

/// Rounds between rechecks, each of one address that did answer. A check costs a handshake.
const RECHECK_ROUNDS: u64 = 240;
/// All holders hear of a new address at once, so they spread their checks to about this many a round.
const CHECKERS_PER_ROUND: usize = 64;
/// Rounds that a peer's checks rest after a miss, so that it cannot aim a stream of dials.
const REST_ROUNDS: u32 = 10;
/// The wait before a silent address is tried again doubles at most this often.
const MAX_BACKOFF: u32 = 9;
/// In a small cluster it stops at this many rounds, so that a mended address is soon found.
const SMALL_CLUSTER_WAIT_ROUNDS: u32 = 20;
/// That limit grows by as much for every so many peers, who all dial the same silent address.
const PEERS_PER_WAIT: usize = 16;
/// And again for every so many silent addresses, which bounds what they cost this node.
const SILENT_ADDRESSES_PER_WAIT: usize = 8;

pub(super) struct AddressChecks {
    interval: Duration,
    /// The held peers that have several addresses, have moved, or have left and returned.
    peers: Map<NodeId, Checks>,
    /// Peers that were let go before all their addresses had answered.
    unproven: BoundedMap<NodeId, ()>,
}

#[derive(Default)]
struct Checks {
    /// Those that this node may dial.
    addresses: Vec<Address>,
    served: Served,
    /// Peers are checked in this order, and not before it.
    next_turn: Duration,
    /// The address being dialled, and its deadline.
    under_way: Option<(SocketAddr, Duration)>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Served {
    #[default]
    OnItsWord,
    /// Signing or leaving does not undo this.
    OnlyIfAnswered,
}

#[derive(Clone, Copy)]
struct Address {
    at: SocketAddr,
    state: AddressState,
}

#[derive(Clone, Copy, PartialEq)]
enum AddressState {
    Answered,
    Unanswered { misses: u32, due: Duration },
}

/// The next check to make.
pub(super) enum Check {
    /// A probe tries every address, so a peer is not suspected just because its first is silent.
    Probe(NodeId),
    Dial(NodeId, SocketAddr),
}

impl Checks {
    /// Takes on the record's addresses, and keeps what is known of those that it had before.
    fn adopt(&mut self, record: &Record, scopes: Scopes, due: Duration) {
        let before = std::mem::take(&mut self.addresses);
        for &at in record.addresses() {
            if scopes.includes(&at) && self.find(at).is_none() {
                let known = before.iter().find(|address| address.at == at);
                let state = AddressState::Unanswered { misses: 0, due };
                let address = known.copied().unwrap_or(Address { at, state });
                self.addresses.push(address);
            }
        }
    }

    fn find(&mut self, at: SocketAddr) -> Option<&mut Address> {
        self.addresses.iter_mut().find(|address| address.at == at)
    }

    fn answered(&self) -> impl Iterator<Item = SocketAddr> {
        let all = self.addresses.iter();
        let answered = all.filter(|address| address.state == AddressState::Answered);
        answered.map(|address| address.at)
    }

    fn unanswered_count(&self) -> usize {
        self.addresses.len() - self.answered().count()
    }

    fn serves(&self, at: SocketAddr) -> bool {
        match self.served {
            Served::OnItsWord => self.addresses.iter().any(|address| address.at == at),
            Served::OnlyIfAnswered => self.answered().any(|answered| answered == at),
        }
    }

    fn next_due(&self, now: Duration) -> Option<SocketAddr> {
        let waiting = self.addresses.iter().filter_map(|it| match it.state {
            AddressState::Answered => None,
            AddressState::Unanswered { due, .. } => Some((due, it.at)),
        });
        let (due, at) = waiting.min_by_key(|&(due, _)| due)?;
        (self.under_way.is_none() && due.max(self.next_turn) <= now).then_some(at)
    }
}

impl AddressChecks {
    pub fn new(interval: Duration, seed: u64) -> Self {
        Self {
            interval,
            peers: map(seed),
            unproven: BoundedMap::new(MAX_TRACKED_PEERS, seed),
        }
    }

    /// Whether a newly held peer needs checks. A stranger's only address is left to its probes.
    pub fn is_needed_for(&self, record: &Record, has_returned: bool) -> bool {
        has_returned || record.addresses().len() > 1 || self.unproven.contains_key(&record.id())
    }

    /// Has the addresses in a held peer's latest record checked, in a cluster of `live` peers.
    pub fn track(
        &mut self,
        record: &Record,
        scopes: Scopes,
        live: usize,
        now: Duration,
        rng: &mut impl Rng,
    ) {
        let spread = (live / CHECKERS_PER_ROUND) as u32;
        let due = now + self.interval * rng.random_range(0..=spread);
        let was_unproven = self.unproven.remove(&record.id()).is_some();
        let checks = self.peers.entry(record.id()).or_insert_with(|| Checks {
            next_turn: due,
            ..Checks::default()
        });
        if was_unproven || checks.unanswered_count() > 0 {
            checks.served = Served::OnlyIfAnswered;
        }
        checks.adopt(record, scopes, due);
    }

    /// Follows a change in the scopes that this node dials.
    pub fn rescope(&mut self, record: &Record, scopes: Scopes, now: Duration) {
        if let Some(checks) = self.peers.get_mut(&record.id()) {
            checks.adopt(record, scopes, now);
        }
    }

    pub fn forget(&mut self, id: NodeId) {
        if let Some(checks) = self.peers.swap_remove(&id)
            && (checks.served == Served::OnlyIfAnswered || checks.unanswered_count() > 0)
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
        let was_hidden = !checks.serves(at);
        if let Some(address) = checks.find(at) {
            address.state = AddressState::Answered;
        }
        was_hidden && checks.serves(at)
    }

    /// A dial that never went out is no miss.
    pub fn cancel(&mut self, id: &NodeId) {
        if let Some(checks) = self.peers.get_mut(id) {
            checks.under_way = None;
        }
    }

    /// Counts the overdue checks as missed, and returns the peers that now have less to serve.
    pub fn judge_overdue(&mut self, live: usize, now: Duration) -> Vec<NodeId> {
        let silent: usize = self.peers.values().map(Checks::unanswered_count).sum();
        let waits = live.div_ceil(PEERS_PER_WAIT) * silent.div_ceil(SILENT_ADDRESSES_PER_WAIT);
        let longest = SMALL_CLUSTER_WAIT_ROUNDS.saturating_mul(waits.max(1) as u32);
        let mut narrowed = Vec::new();
        for (&id, checks) in &mut self.peers {
            let Some((at, _)) = checks.under_way.take_if(|(_, deadline)| *deadline <= now) else {
                continue;
            };
            if checks.served == Served::OnItsWord || checks.serves(at) {
                narrowed.push(id);
            }
            checks.served = Served::OnlyIfAnswered;
            checks.next_turn = now + self.interval * REST_ROUNDS;
            if let Some(address) = checks.find(at) {
                let misses = match address.state {
                    AddressState::Answered => 0,
                    AddressState::Unanswered { misses, .. } => misses,
                };
                address.state = AddressState::Unanswered {
                    misses: (misses + 1).min(MAX_BACKOFF),
                    due: now + self.interval * (REST_ROUNDS << misses).min(longest),
                };
            }
        }
        narrowed
    }

    /// Begins at most one check. Peers that are not `served` are left to the retries of suspects.
    pub fn begin(
        &mut self,
        round: u64,
        now: Duration,
        deadline: Duration,
        served: impl Fn(&NodeId) -> bool,
        rng: &mut impl Rng,
    ) -> Option<Check> {
        let (id, at) = if round.is_multiple_of(RECHECK_ROUNDS) {
            self.any_answered_address(rng)?
        } else {
            let due = self.peers.iter().filter_map(|(&id, checks)| {
                let at = checks.next_due(now).filter(|_| served(&id))?;
                Some((checks.next_turn, id, at))
            });
            due.min().map(|(_, id, at)| (id, at))?
        };
        let checks = &mut self.peers[&id];
        checks.next_turn = now;
        if checks.answered().count() == 0 {
            return Some(Check::Probe(id));
        }
        checks.under_way = Some((at, deadline));
        Some(Check::Dial(id, at))
    }

    /// A peer's only working address is left to its probes.
    fn any_answered_address(&self, rng: &mut impl Rng) -> Option<(NodeId, SocketAddr)> {
        let position = rng.random_range(0..self.peers.len().max(1));
        let (&id, checks) = self.peers.get_index(position)?;
        let answered: Vec<_> = checks.answered().collect();
        let &at = answered.choose(rng)?;
        (answered.len() > 1 && checks.under_way.is_none()).then_some((id, at))
    }

    pub fn tracked(&self) -> impl ExactSizeIterator<Item = NodeId> {
        self.peers.keys().copied()
    }

    /// Those of a held record's addresses that are not served.
    pub fn hidden(&self, record: &Record) -> impl Iterator<Item = SocketAddr> {
        let checks = self.peers.get(&record.id());
        let claimed = checks.map_or(&[][..], |_| record.addresses()).iter();
        claimed
            .copied()
            .filter(move |&at| checks.is_some_and(|checks| !checks.serves(at)))
    }

    pub fn serves_none(&self, id: &NodeId) -> bool {
        let none = |checks: &Checks| !checks.addresses.iter().any(|it| checks.serves(it.at));
        self.peers.get(id).is_some_and(none)
    }

    /// How many checks an address has missed; `None` if it has answered, or needs no check.
    pub fn misses(&self, id: &NodeId, at: SocketAddr) -> Option<u32> {
        let checks = self.peers.get(id)?;
        let address = checks.addresses.iter().find(|address| address.at == at);
        match address.map(|address| address.state) {
            Some(AddressState::Answered) => None,
            Some(AddressState::Unanswered { misses, .. }) => Some(misses),
            None => Some(MAX_BACKOFF),
        }
    }

    pub fn entries(&self) -> usize {
        self.peers.len() + self.unproven.len()
    }
}
