//! The one road by which a record enters the sampler, and the ways by which it leaves.

use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{NodeId, Record, TimeError};
use peerlot_sampler::{Admission, NodeSampler};
use rand::Rng;

use super::Node;
use super::exchange::digest;
use super::own::supersedes;
use crate::budget::{Bounded, Budget};
use crate::limits::MAX_TOMBSTONES;
use crate::{Change, ChangeKind, Config, Effect, Farewell, Refusal};

/// Rounds between sweeps for table entries that no longer serve a purpose.
const SWEEP_ROUNDS: u64 = 32;

/// Longer than news takes to go round.
const JUST_SIGNED_SECONDS: u64 = 30;

pub(super) struct Members {
    pub sampler: NodeSampler<NodeId, Held>,
    pub tombstones: Bounded<NodeId, Tombstone>,
    pub withheld: usize,
    /// No held record expires before this.
    earliest_expiry: u64,
    digest: Option<u64>,
    successor: Option<Option<NodeId>>,
}

pub(super) struct Held {
    pub record: Arc<Record>,
    pub withheld_since: Option<Duration>,
    pub answered_at: Option<Duration>,
    /// Whether it has answered this node at the addresses that it now gives.
    pub proven: bool,
    /// Limits how often a new record restarts its probe.
    pub fresh_starts: Budget,
    /// When a report about it was last acted on.
    pub doubted_at: Option<Duration>,
}

/// The last record of a peer that is gone, so that replaying it does not bring the peer back.
pub(super) struct Tombstone {
    pub record: Arc<Record>,
    /// Whether it failed a probe. Then only an answer to this node restores it.
    pub failed: bool,
    pub next_recheck: Duration,
    /// Limits how often a new record brings that forward.
    pub fresh_starts: Budget,
}

/// How a record arrived.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Arrival {
    /// From a source known to be fair: it may take a free slot.
    Trusted,
    /// In answer to this node, from a chosen caller, or as rationed news: the sampler hears it.
    Counted,
    /// At the sender's wish: the sampler hears it only if there is room for everyone.
    Pushed,
}

/// What a record turned out to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    /// Invalid here, or this node's own.
    Refused,
    /// An old record of a peer that is gone.
    Buried,
    /// No newer than the one held.
    Known,
    /// A live peer that is not held.
    Passed,
    /// It entered the memory.
    Admitted,
    /// It replaced the one held.
    Updated,
    /// The leave of a held peer.
    Left,
    /// The leave of a peer that is not held, heard for the first time.
    LeftElsewhere,
}

impl Fate {
    pub fn is_sighting(self) -> bool {
        matches!(
            self,
            Self::Known | Self::Passed | Self::Admitted | Self::Updated
        )
    }

    pub fn changed_memory(self) -> bool {
        matches!(self, Self::Admitted | Self::Updated | Self::Left)
    }
}

impl Members {
    pub fn new(config: &Config, rng: &mut impl Rng) -> Self {
        Self {
            sampler: NodeSampler::new(config.sampler.clone(), rng),
            tombstones: Bounded::new(MAX_TOMBSTONES.max(config.sampler.memory), rng.next_u64()),
            withheld: 0,
            earliest_expiry: u64::MAX,
            digest: None,
            successor: None,
        }
    }

    pub fn note_change(&mut self) {
        (self.digest, self.successor) = (None, None);
    }

    pub fn live_count(&self) -> usize {
        self.sampler.memory().len() - self.withheld
    }

    pub fn entries(&self) -> usize {
        self.sampler.memory().len() + self.tombstones.entries.len()
    }
}

impl Node {
    /// Every peer that a draw could return.
    pub fn peers(&self) -> impl Iterator<Item = &Arc<Record>> {
        let held = self.members.sampler.memory().iter().map(|(_, held)| held);
        held.filter(|held| held.withheld_since.is_none())
            .map(|held| &held.record)
    }

    /// The record of a peer that a draw could return.
    pub fn peer(&self, id: &NodeId) -> Option<&Arc<Record>> {
        let held = self.members.sampler.memory().get(id)?;
        held.withheld_since.is_none().then_some(&held.record)
    }

    /// The peers that are held but kept out of draws, because they missed a probe.
    pub fn withheld_count(&self) -> usize {
        self.members.withheld
    }

    pub(super) fn offer(&mut self, record: &Arc<Record>, arrival: Arrival) -> Fate {
        let id = record.id();
        if id == self.id() {
            self.contest(record);
            return Fate::Refused;
        }
        if let Err(reason) = self.screen(record) {
            self.refuse(reason);
            return Fate::Refused;
        }
        let has_departed = self.members.tombstones.entries.contains_key(&id);
        if has_departed && self.stays_buried(record) {
            self.refuse(Refusal::Departed);
            return Fate::Buried;
        }
        if record.has_left() {
            return self.accept_leave(record);
        }
        let held = match arrival {
            Arrival::Pushed if self.held_record(&id).is_some() => true,
            Arrival::Pushed if !self.takes_pushed_ids() => false,
            _ => {
                self.counters.ids_heard += 1;
                let entry = || Held {
                    record: record.clone(),
                    withheld_since: None,
                    answered_at: None,
                    proven: false,
                    fresh_starts: Budget::default(),
                    doubted_at: None,
                };
                let sampler = &mut self.members.sampler;
                let admission = match arrival {
                    Arrival::Trusted => sampler.hear_trusted(id, entry, &mut self.rng),
                    _ => sampler.hear(id, entry, &mut self.rng),
                };
                match admission {
                    Admission::Held => true,
                    Admission::Dropped => false,
                    Admission::Admitted { evicted } => {
                        self.admitted(record, evicted.map(|(_, held)| held), has_departed);
                        return Fate::Admitted;
                    }
                }
            }
        };
        if held {
            self.update(record)
        } else {
            Fate::Passed
        }
    }

    pub(super) fn takes_pushed_ids(&self) -> bool {
        self.members.sampler.wants_every_id() && !self.joining.is_first_join()
    }

    fn screen(&self, record: &Record) -> Result<(), Refusal> {
        record
            .check_time(self.now.unix)
            .map_err(|error| match error {
                TimeError::NotYetValid { .. } => Refusal::NotYetValid,
                _ => Refusal::Expired,
            })?;
        if self.revocations.contains(&record.id()) {
            return Err(Refusal::Revoked);
        }
        let reachable = record
            .addresses()
            .iter()
            .any(|address| self.own.reach.includes(address));
        if reachable || record.has_left() {
            Ok(())
        } else {
            Err(Refusal::OutOfScope)
        }
    }

    fn stays_buried(&mut self, record: &Arc<Record>) -> bool {
        let (now, rate) = (self.now.elapsed, self.fresh_start_rate());
        let Some(tombstone) = self.members.tombstones.entries.get_mut(&record.id()) else {
            return false;
        };
        if supersedes(record, &tombstone.record) {
            if record.has_left() {
                return false;
            }
            // A signature shows that the key is in use, not that it answers at its address.
            if !tombstone.failed {
                // One that keeps leaving and returning has to wait.
                if !self.news.may_change(record.id(), self.now.elapsed) {
                    return true;
                }
                self.members.tombstones.entries.shift_remove(&record.id());
                return false;
            }
            tombstone.record = record.clone();
            if tombstone.fresh_starts.spend(rate, now, 1) {
                tombstone.next_recheck = Duration::ZERO;
            }
        }
        self.queue_recheck(record.id());
        true
    }

    fn accept_leave(&mut self, record: &Arc<Record>) -> Fate {
        let id = record.id();
        let held = self.members.sampler.memory().get(&id);
        if held.is_some_and(|held| !supersedes(record, &held.record)) {
            return Fate::Buried;
        }
        let fate = if held.is_some() {
            Fate::Left
        } else {
            Fate::LeftElsewhere
        };
        let failed = held.is_some_and(|held| held.withheld_since.is_some())
            || self
                .members
                .tombstones
                .entries
                .get(&id)
                .is_some_and(|tombstone| tombstone.failed);
        self.remove(id, ChangeKind::Left, Farewell::Done);
        self.joining.forget(&id);
        self.bury(record.clone(), failed);
        fate
    }

    fn admitted(&mut self, record: &Arc<Record>, evicted: Option<Held>, has_returned: bool) {
        self.counters.admissions += 1;
        self.load.note_admission();
        if let Some(held) = evicted {
            self.released(held, ChangeKind::Rotated);
        }
        self.members.earliest_expiry = self.members.earliest_expiry.min(record.expires());
        self.joining.forget(&record.id());
        self.track_admitted(record, has_returned);
        // One that has just signed is hardly dead, and all who admit it would dial it at once.
        if !self.is_just_signed(record) {
            self.exchange.note_admission(record.id());
        }
        self.changed(ChangeKind::Added, record.clone());
        self.withhold_if_addressless(record.id());
    }

    pub(super) fn is_just_signed(&self, record: &Record) -> bool {
        record.issued() + JUST_SIGNED_SECONDS >= self.now.unix
    }

    fn update(&mut self, record: &Arc<Record>) -> Fate {
        let held = self.members.sampler.get_mut(&record.id());
        let Some(held) = held.filter(|held| supersedes(record, &held.record)) else {
            return Fate::Known;
        };
        let moved = record.addresses() != held.record.addresses();
        held.record = record.clone();
        held.proven &= !moved;
        self.members.earliest_expiry = self.members.earliest_expiry.min(record.expires());
        if moved {
            self.track_addresses(record);
            self.withhold_if_addressless(record.id());
        }
        let withheld = self.peer(&record.id()).is_none();
        if withheld || moved {
            self.probe_afresh(record.id());
        }
        if !withheld {
            self.changed(ChangeKind::Updated, record.clone());
        }
        Fate::Updated
    }

    /// Keeps a held peer out of the draws, and says whether it was in them.
    pub(super) fn withhold(&mut self, id: NodeId) -> bool {
        let held = self.members.sampler.get_mut(&id);
        let Some(held) = held.filter(|held| held.withheld_since.is_none()) else {
            return false;
        };
        held.withheld_since = Some(self.now.elapsed);
        let record = held.record.clone();
        self.members.withheld += 1;
        self.changed(ChangeKind::Unresponsive, record);
        true
    }

    /// Takes a peer out of the memory, if it is there, and closes its links.
    pub(super) fn remove(&mut self, id: NodeId, kind: ChangeKind, farewell: Farewell) {
        if let Some(held) = self.members.sampler.remove(&id) {
            self.released(held, kind);
        }
        self.close_where(farewell, |link| link.peer == Some(id));
    }

    fn released(&mut self, held: Held, kind: ChangeKind) {
        self.members.withheld -= usize::from(held.withheld_since.is_some());
        self.liveness.cancel(&held.record.id());
        self.addresses.forget(held.record.id());
        self.changed(kind, held.record);
    }

    pub(super) fn bury(&mut self, record: Arc<Record>, failed: bool) {
        let tombstone = Tombstone {
            record,
            failed,
            next_recheck: Duration::ZERO,
            fresh_starts: Budget::default(),
        };
        self.members
            .tombstones
            .push(tombstone.record.id(), tombstone);
    }

    pub(super) fn changed(&mut self, kind: ChangeKind, record: Arc<Record>) {
        self.members.note_change();
        let hidden = self.addresses.hidden(&record).collect();
        self.effects.push_back(Effect::Changed(Change {
            kind,
            record,
            hidden,
        }));
    }

    pub(super) fn expire_members(&mut self) {
        let now = self.now.unix;
        if self.counters.rounds.is_multiple_of(SWEEP_ROUNDS) {
            self.reports.sweep(self.now.elapsed);
            self.news.sweep(self.now.elapsed);
            self.members
                .tombstones
                .entries
                .retain(|_, tombstone| tombstone.record.expires() >= now);
        }
        if now >= self.members.earliest_expiry {
            self.expire_where(|record| record.expires() <= now);
            let held = self.members.sampler.memory().iter();
            self.members.earliest_expiry = held
                .map(|(_, held)| held.record.expires())
                .fold(u64::MAX, u64::min);
        }
    }

    pub(super) fn expire_where(&mut self, invalid: impl Fn(&Record) -> bool) {
        let held = self
            .members
            .sampler
            .memory()
            .iter()
            .map(|(_, held)| &held.record);
        for record in held
            .filter(|record| invalid(record))
            .cloned()
            .collect::<Vec<_>>()
        {
            self.remove(record.id(), ChangeKind::Expired, Farewell::Done);
            // The fault may be this node's clock, or a renewal that is late.
            self.joining.lose(&record);
        }
    }

    /// A digest of every live record, or zero if this node holds only a sample.
    pub(super) fn members_digest(&mut self) -> u64 {
        if !self.members.sampler.holds_everyone() {
            return 0;
        }
        let cached = self.members.digest.unwrap_or_else(|| {
            digest(
                self.peers()
                    .chain([&self.own.record])
                    .map(|record| record.fingerprint())
                    .collect(),
            )
        });
        *self.members.digest.insert(cached)
    }

    /// The live peer whose id comes next after this node's, round the ring of ids. A node that holds
    /// a sample has none: in such a cluster, someone dials each member about every round anyway.
    pub(super) fn successor(&mut self) -> Option<NodeId> {
        if !self.members.sampler.holds_everyone() {
            return None;
        }
        let own = self.id();
        let cached = self.members.successor.unwrap_or_else(|| {
            let live = self
                .members
                .sampler
                .memory()
                .iter()
                .filter(|(_, held)| held.withheld_since.is_none());
            live.map(|(&id, _)| id).min_by_key(|&id| (id < own, id))
        });
        *self.members.successor.insert(cached)
    }
}
