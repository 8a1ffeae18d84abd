//! Checks of each address of a peer that has several.
//!
//! A probe is content with an answer at any one of them, so a member could otherwise have a
//! bystander's address served beside its own. A peer's addresses are served on its word until one of
//! them stays silent. From then on, only those where its key has answered this node are served.

use std::net::SocketAddr;
use std::time::Duration;

use foldhash::fast::FixedState;
use peerlot_identity::{NodeId, Record};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::Node;
use super::liveness::Patience;
use crate::ChangeKind;
use crate::budget::Map;
use crate::links::Purpose;

/// Rounds between second looks, each at one address that did answer. A look costs a handshake.
const SECOND_LOOK_ROUNDS: u64 = 240;
/// A peer's silent addresses are tried again after up to 2 to the power of this many rounds.
const MAX_BACKOFF: u32 = 12;

/// The held peers that have had several addresses.
pub(super) struct Addresses(Map<NodeId, Checks>);

/// These outlast the peer's records, so that signing new addresses is no escape.
#[derive(Default)]
struct Checks {
    answered: Vec<SocketAddr>,
    misses: u32,
    /// When to try an address that has not answered, if there may be one.
    due: Option<Duration>,
    /// The address being dialled, and its deadline.
    under_way: Option<(SocketAddr, Duration)>,
}

impl Addresses {
    pub fn new(seed: u64) -> Self {
        Self(Map::with_hasher(FixedState::with_seed(seed)))
    }

    /// Notes a record that entered the memory, or that has other addresses than the one before.
    pub fn track(&mut self, record: &Record, now: Duration) {
        if record.addresses().len() > 1 || self.0.contains_key(&record.id()) {
            let checks = self.0.entry(record.id()).or_default();
            checks
                .answered
                .retain(|address| record.addresses().contains(address));
            checks.due = Some(checks.due.map_or(now, |due| due.min(now)));
        }
    }

    pub fn forget(&mut self, id: &NodeId) {
        self.0.swap_remove(id);
    }

    /// Notes an answer at one of the peer's addresses, and says whether that one was hidden.
    pub fn note_answer(&mut self, id: &NodeId, address: SocketAddr) -> bool {
        let Some(checks) = self.0.get_mut(id) else {
            return false;
        };
        checks.under_way.take_if(|(dialled, _)| *dialled == address);
        let is_new = !checks.answered.contains(&address);
        if is_new {
            checks.answered.push(address);
        }
        is_new && checks.misses > 0
    }

    /// Whether none of the peer's addresses can be served.
    pub fn hides_all(&self, id: &NodeId) -> bool {
        self.0
            .get(id)
            .is_some_and(|checks| checks.misses > 0 && checks.answered.is_empty())
    }

    pub fn entries(&self) -> usize {
        self.0.len()
    }
}

impl Node {
    /// The addresses in [`peers`](Self::peers) that should not be served: those in a scope that this
    /// node does not dial, and those where the key has not answered it. Each peer has another.
    pub fn hidden_addresses(&self) -> impl Iterator<Item = (NodeId, SocketAddr)> {
        self.addresses.0.iter().flat_map(move |(&id, checks)| {
            let claimed = self.peer(&id).map_or(&[][..], |record| record.addresses());
            let hidden = claimed.iter().filter(|address| {
                !self.own.reach.includes(address)
                    || (checks.misses > 0 && !checks.answered.contains(address))
            });
            hidden.map(move |&address| (id, address))
        })
    }

    /// Judges the checks that are overdue, and begins at most one.
    pub(super) fn check_addresses(&mut self) {
        if self.addresses.0.is_empty() || self.load.is_strained() || self.load.is_rush() {
            return;
        }
        self.judge_overdue_checks();
        let chosen = if self.counters.rounds.is_multiple_of(SECOND_LOOK_ROUNDS) {
            self.any_answered_address()
        } else {
            self.next_unanswered_address()
        };
        let deadline = self.now.elapsed + self.allowance(Patience::Routine);
        if let Some((id, address)) = chosen
            && self.dial(Purpose::Probe, address, Some(id)).is_some()
        {
            self.addresses.0[&id].under_way = Some((address, deadline));
        }
    }

    fn judge_overdue_checks(&mut self) {
        let now = self.now.elapsed;
        let mut narrowed = Vec::new();
        for (&id, checks) in &mut self.addresses.0 {
            let Some((silent, _)) = checks.under_way.take_if(|(_, deadline)| *deadline <= now)
            else {
                continue;
            };
            if checks.misses == 0 || checks.answered.contains(&silent) {
                narrowed.push(id);
            }
            checks.answered.retain(|&address| address != silent);
            checks.due = Some(now + self.config.interval * (1 << checks.misses.min(MAX_BACKOFF)));
            checks.misses = checks.misses.saturating_add(1);
        }
        for id in narrowed {
            if self.addresses.hides_all(&id) {
                self.withhold(id);
                self.probe(id, Patience::Routine, Purpose::Probe);
            } else if let Some(record) = self.peer(&id).cloned() {
                self.changed(ChangeKind::Updated, record);
            }
        }
    }

    /// Addresses that are being served unchecked come before those that are hidden already.
    fn next_unanswered_address(&mut self) -> Option<(NodeId, SocketAddr)> {
        loop {
            let (&id, checks) = (self.addresses.0.iter())
                .filter(|(_, checks)| checks.under_way.is_none())
                .filter(|(_, checks)| checks.due.is_some_and(|due| due <= self.now.elapsed))
                .min_by_key(|(_, checks)| (checks.misses > 0, checks.due))?;
            let mut unanswered = self.dialable(self.held_record(&id)?);
            unanswered.retain(|address| !checks.answered.contains(address));
            match (checks.misses as usize).checked_rem(unanswered.len()) {
                Some(turn) => return Some((id, unanswered[turn])),
                None => self.addresses.0[&id].due = None,
            }
        }
    }

    fn any_answered_address(&mut self) -> Option<(NodeId, SocketAddr)> {
        let position = self.rng.random_range(0..self.addresses.0.len());
        let (&id, checks) = self.addresses.0.get_index(position)?;
        let &address = checks.answered.choose(&mut self.rng)?;
        checks.under_way.is_none().then_some((id, address))
    }
}
