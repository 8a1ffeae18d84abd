//! What a record does to the table: the one road into the memory.

use std::sync::Arc;

use peerlot_identity::Record;
use peerlot_rate::Rate;
use peerlot_sampler::Admission;

use super::peer::{Peer, Rechecks, State};
use super::{EARLY_RECHECKS, PeerTable, RECHECK_TIMEOUTS};
use crate::event::{CloseReason, Event, Outbox};
use crate::records::{is_just_signed, supersedes};
use crate::trust::Screened;
use crate::{ChangeKind, Refusal};

/// How a record arrived, which decides whether the sampler hears it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    /// From a source known to be fair: it may take a free slot.
    Trusted,
    /// In answer to this node, from a chosen caller, or as rationed news: the sampler hears it.
    Counted,
    /// At the sender's wish: the sampler hears it only if there is room for everyone.
    Pushed,
    /// At the sender's wish, before the seeds have answered: it can only update a held peer.
    Early,
}

/// What a record turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// Invalid here, or this node's own.
    Refused,
    /// An old record of a peer that is down or has left, or an old leave.
    Stale,
    /// No newer than the one held.
    Known,
    /// A live peer that is not held.
    NotHeld,
    /// It entered the memory.
    Admitted,
    /// It replaced the one held.
    Updated,
    /// The leave of a held peer.
    Left,
    /// The leave of a peer that is not held, heard for the first time.
    LeftElsewhere,
}

impl Outcome {
    pub fn is_sighting(self) -> bool {
        matches!(
            self,
            Self::Known | Self::NotHeld | Self::Admitted | Self::Updated
        )
    }

    pub fn changed_memory(self) -> bool {
        matches!(self, Self::Admitted | Self::Updated | Self::Left)
    }
}

impl PeerTable {
    pub fn offer(&mut self, screened: Screened, arrival: Arrival, out: &mut Outbox) -> Outcome {
        let record = screened.record();
        let id = record.id();
        let mut addresses = record.addresses().iter();
        if !record.has_left() && !addresses.any(|address| self.scopes.includes(address)) {
            out.refuse(Refusal::OutOfScope);
            return Outcome::Refused;
        }
        let has_departed = self.tombstones.contains_key(&id);
        if has_departed && !self.overrides_tombstone(record, out) {
            out.refuse(Refusal::Departed);
            return Outcome::Stale;
        }
        if record.has_left() {
            return self.accept_leave(record, out);
        }
        let is_unasked = matches!(arrival, Arrival::Pushed | Arrival::Early);
        if is_unasked && self.held.contains_key(&id) {
            return self.update(record, out);
        }
        if arrival == Arrival::Early || (is_unasked && !self.sampler.wants_every_id()) {
            return Outcome::NotHeld;
        }
        out.counters.ids_heard += 1;
        let admission = match arrival {
            Arrival::Trusted => self.sampler.hear_trusted(id, || (), &mut self.rng),
            _ => self.sampler.hear(id, || (), &mut self.rng),
        };
        let outcome = match admission {
            Admission::Held => return self.update(record, out),
            Admission::Dropped => Outcome::NotHeld,
            Admission::Admitted { evicted } => {
                if let Some((evicted, ())) = evicted {
                    self.release(evicted, ChangeKind::Rotated, out);
                }
                self.admit(record, has_departed, out);
                Outcome::Admitted
            }
        };
        self.follow_coverage(out);
        outcome
    }

    /// Whether a record of a peer that has a tombstone is to be taken in.
    fn overrides_tombstone(&mut self, record: &Arc<Record>, out: &mut Outbox) -> bool {
        let id = record.id();
        let rate = Rate::new(self.config.probe_timeout * RECHECK_TIMEOUTS, EARLY_RECHECKS);
        let Some(tombstone) = self.tombstones.get_mut(&id) else {
            return true;
        };
        if supersedes(record, &tombstone.record) {
            if record.has_left() {
                return true;
            }
            let mut rechecks = match tombstone.state {
                State::Down(rechecks) => rechecks,
                _ if tombstone.is_silent() => Rechecks::default(),
                _ => return self.tombstones.remove(&id).is_some(),
            };
            if rechecks.early.spend(rate, out.elapsed(), 1) {
                rechecks.not_before = out.elapsed();
            }
            (tombstone.record, tombstone.state) = (record.clone(), State::Down(rechecks));
        }
        self.vouch_for(id, out);
        false
    }

    fn accept_leave(&mut self, leave: &Arc<Record>, out: &mut Outbox) -> Outcome {
        let id = leave.id();
        let outcome = match self.held.get(&id) {
            Some(held) if !supersedes(leave, &held.record) => return Outcome::Stale,
            Some(_) => Outcome::Left,
            None => Outcome::LeftElsewhere,
        };
        let was_silent = self.known(&id).is_some_and(Peer::is_silent);
        self.remove(id, ChangeKind::Left, CloseReason::Done, out);
        let tombstone = Peer::new(leave.clone(), State::Left { was_silent });
        self.tombstones.push(id, tombstone);
        out.emit(Event::Gone(id));
        outcome
    }

    fn admit(&mut self, record: &Arc<Record>, has_returned: bool, out: &mut Outbox) {
        let id = record.id();
        out.counters.admissions += 1;
        let peer = Peer::new(record.clone(), State::Alive);
        self.held.insert(id, peer);
        self.earliest_expiry = self.earliest_expiry.min(record.expires());
        if self.addresses.is_needed_for(record, has_returned) {
            self.track_addresses(record, out);
        }
        out.emit(Event::Admitted {
            peer: id,
            just_signed: is_just_signed(record, out.now.unix),
        });
        self.changed(ChangeKind::Added, record.clone(), out);
        self.suspect_if_addressless(id, out);
    }

    fn update(&mut self, record: &Arc<Record>, out: &mut Outbox) -> Outcome {
        let id = record.id();
        let held = self.held.get_mut(&id);
        let Some(peer) = held.filter(|peer| supersedes(record, &peer.record)) else {
            return Outcome::Known;
        };
        let moved = record.addresses() != peer.record.addresses();
        peer.record = record.clone();
        peer.proven &= !moved;
        self.earliest_expiry = self.earliest_expiry.min(record.expires());
        if moved {
            self.track_addresses(record, out);
            self.suspect_if_addressless(id, out);
        }
        let suspect = self.served(&id).is_none();
        if suspect || moved {
            out.emit(Event::SignedAgain { peer: id, suspect });
        }
        if !suspect {
            self.changed(ChangeKind::Updated, record.clone(), out);
        }
        Outcome::Updated
    }

    fn track_addresses(&mut self, record: &Record, out: &Outbox) {
        let (scopes, live) = (self.scopes, self.live_count());
        self.addresses
            .track(record, scopes, live, out.elapsed(), &mut self.rng);
    }
}
