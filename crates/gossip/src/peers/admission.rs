//! What a record does to the table: the one road into the memory.

use std::sync::Arc;

use peerlot_identity::Record;
use peerlot_rate::Rate;
use peerlot_sampler::Admission;

use super::ids::Key;
use super::peer::{Peer, Rechecks, State};
use super::{EARLY_RECHECKS, PeerTable, RECHECK_TIMEOUTS};
use crate::event::{CloseReason, Coverage, Event, LinkInfo, Outbox};
use crate::records::{is_just_signed, supersedes};
use crate::trust::Screened;
use crate::{ChangeKind, Refusal};

/// How a record arrived, which decides whether the sampler hears it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    /// From a seed, or a peer of the last run: it may take a free slot, or be borrowed.
    Trusted,
    /// In its owner's greeting.
    Greeted,
    /// In a reply.
    Replied,
    /// As news. That says nothing of how often a held peer is named, so only others are counted.
    Pushed,
    /// From this node's own sample, which it is about to serve for the first time, or from a reply
    /// that has passed its spot check.
    Adopted,
    /// In the greeting of a member whose turn had come, and which was dialled to see that it lives.
    Vetted,
    /// At the sender's wish, before the seeds have answered: it can only update a held peer.
    Early,
}

/// What a record turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// Invalid here, or this node's own.
    Refused,
    /// An old record of a peer that is not held, or an old leave.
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
        let tombstone = self.tombstones.get(&id);
        let has_departed = tombstone.is_some();
        // Anyone can replay the old leave of a member that this node never held.
        let was_held = tombstone.is_some_and(|it| it.last_live().is_some());
        if has_departed && !self.overrides_tombstone(record, out) {
            out.refuse(Refusal::Departed);
            return Outcome::Stale;
        }
        let is_held = self.held.contains_key(&id);
        // A liar must not use up an honest member's turn on an old leave, or an old address.
        if !is_held && self.short_ids.has_later(record) {
            return Outcome::Stale;
        }
        if record.has_left() {
            return self.accept_leave(record, out);
        }
        match arrival {
            Arrival::Pushed | Arrival::Early if is_held => return self.update(record, out),
            Arrival::Early => return Outcome::NotHeld,
            _ => {}
        }
        let had_slot = !is_held && arrival != Arrival::Adopted && self.away.contains_key(&id);
        let has_slot = match self.coverage {
            // Liars could otherwise leave and return, to be the members that pass a spot check.
            Coverage::Whole if was_held => self.hear(record, arrival, out),
            _ => self.hear_or_vet(record, arrival, out),
        };
        self.follow_coverage(out);
        let is_new = self.coverage == Coverage::Sampled && self.short_ids.verify(record);
        self.new_ids += usize::from(is_new);
        if is_held {
            return self.update(record, out);
        }
        let is_admitted = match self.is_borrowing() {
            true => arrival == Arrival::Trusted && self.borrows_next(out),
            false => has_slot,
        };
        if !is_admitted {
            return Outcome::NotHeld;
        }
        self.new_ids += usize::from(self.coverage == Coverage::Whole);
        self.admit(record, was_held || had_slot, out);
        Outcome::Admitted
    }

    /// Gives a sighting to the sampler, and says whether the id now has a slot there.
    pub(super) fn hear(
        &mut self,
        record: &Arc<Record>,
        arrival: Arrival,
        out: &mut Outbox,
    ) -> bool {
        let (key, is_borrowing) = (Key(record.id()), self.is_borrowing());
        let kept = || is_borrowing.then(|| record.clone());
        let rng = &mut self.rng;
        let admission = if self.short_ids.take_turn(&key.0) || arrival == Arrival::Vetted {
            self.sampler.admit(key, kept(), rng)
        } else {
            out.counters.ids_heard += 1;
            match arrival {
                Arrival::Trusted if !is_borrowing => self.sampler.hear_trusted(key, kept, rng),
                _ => self.sampler.hear(key, kept, rng),
            }
        };
        match admission {
            Admission::Dropped => return false,
            Admission::Held => {
                self.away.shift_remove(&key.0);
                if is_borrowing
                    && let Some(kept) = self.sampler.get_mut(&key)
                    && kept.as_ref().is_none_or(|kept| supersedes(record, kept))
                {
                    *kept = Some(record.clone());
                }
            }
            Admission::Admitted { evicted: None } => {}
            Admission::Admitted {
                evicted: Some((Key(evicted), _)),
            } => {
                self.away.shift_remove(&evicted);
                if !is_borrowing {
                    self.release(evicted, ChangeKind::Rotated, out);
                }
            }
        }
        true
    }

    /// Counts a reply of this many records, and returns how many members have become known since
    /// [`begin_reply`](Self::begin_reply).
    pub fn end_reply(&mut self, link: &LinkInfo, records: usize, out: &mut Outbox) -> usize {
        self.begin_spot_check(link, out);
        self.sample.note_replied(records);
        self.new_ids
    }

    pub fn begin_reply(&mut self) {
        self.new_ids = 0;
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
                _ if tombstone.is_silent() => Rechecks::since(out.elapsed()),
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
        let last_live = self.known(&id).and_then(Peer::last_live);
        self.remove(id, ChangeKind::Left, CloseReason::Done, out);
        let state = State::Left {
            was_silent,
            last_live,
        };
        let tombstone = Peer::new(leave.clone(), state);
        self.tombstones.push(id, tombstone);
        out.emit(Event::Gone(id));
        outcome
    }

    fn admit(&mut self, record: &Arc<Record>, has_returned: bool, out: &mut Outbox) {
        let id = record.id();
        out.counters.admissions += 1;
        let mut peer = Peer::new(record.clone(), State::Alive);
        // Leaving and returning is at a liar's wish, and must not make it the next partner.
        peer.asked_at = has_returned.then_some(out.elapsed());
        peer.admitted_in = out.counters.rounds;
        self.held.insert(id, peer);
        self.earliest_expiry = self.earliest_expiry.min(record.expires());
        if self.addresses.is_needed_for(record, has_returned) {
            self.track_addresses(record, out);
        }
        out.emit(Event::Admitted {
            peer: id,
            has_returned,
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
