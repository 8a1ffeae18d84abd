//! Vetting: while someone replays the records of the dead, an id must answer before it gets a slot.
//!
//! A crashed member's record stays valid for hours, so liars can hold more of those than there are
//! members. Each would get its fair turn, and together they would crowd the living out of a sample.
//! Vetting costs a handshake for each turn, so it is on only while the dead keep turning up, or
//! turns come in a burst. A node that holds everyone has no turns, and makes spot checks instead.

use std::sync::Arc;

use peerlot_identity::{NodeId, Record};
use peerlot_rate::Rate;
use peerlot_sampler::Strategy;
use rand::RngExt;

use super::ids::Key;
use super::{Arrival, PeerTable};
use crate::event::{Coverage, Event, LinkInfo, Outbox, Purpose};
use crate::records::is_just_signed;

/// Rounds of vetting after each sign of a replay. With one turn in ten going to the dead, the next
/// sign nearly always comes in time.
pub(super) const VETTING_ROUNDS: u64 = 64;
/// A peer that never answers and fails this soon after its admission was most likely dead already.
const PROBATION_ROUNDS: u64 = 16;
/// Slots that are taken unvetted at once, and then one a round. The first sign of a replay takes some
/// rounds to come, and the dead could otherwise fill the whole memory before it.
const UNVETTED_BURST: u32 = 4;
/// In a whole cluster, about this many nodes probe a member that was let in so. Were it all of them,
/// they would use up its links.
const PROBERS: usize = 64;

impl PeerTable {
    /// Notes that a held peer has failed a probe. Liars can have `reported` it, to hide a replay.
    pub fn judge_failure(&mut self, id: &NodeId, reported: bool, out: &Outbox) {
        let round = out.counters.rounds;
        if let Some(peer) = self.held.get_mut(id)
            && peer.answered_at.is_none()
            && (!reported || round < peer.admitted_in + PROBATION_ROUNDS)
        {
            peer.is_replay = true;
            self.vet_from_now(out);
        }
    }

    /// Notes that the last dial to a member that was being vetted has gone unanswered.
    pub fn vetting_failed(&mut self, id: &NodeId, out: &Outbox) {
        // Another of its addresses may have answered.
        if !self.held.contains_key(id) {
            self.vet_from_now(out);
        }
    }

    /// Notes the greeting of a member that was being vetted.
    pub fn vetting_answered(&mut self, id: &NodeId, out: &mut Outbox) {
        let passed = self.spot_checks.answered(id);
        if !passed.is_empty() {
            out.emit(Event::SpotCheckPassed(passed));
        }
    }

    fn vet_from_now(&mut self, out: &Outbox) {
        self.vetting_until = out.counters.rounds + VETTING_ROUNDS;
    }

    /// Whether this record competes for a slot, with nothing to show that its owner lives.
    fn could_be_replay(&self, record: &Record, arrival: Arrival, out: &Outbox) -> bool {
        let is_unproven = match arrival {
            Arrival::Replied | Arrival::Pushed => true,
            // A sampled node has many callers, and none may take a slot more easily for calling.
            Arrival::Greeted => self.coverage == Coverage::Sampled,
            _ => false,
        };
        is_unproven
            && self.config.sampler.strategy == Strategy::Default
            && !self.is_borrowing()
            && !is_just_signed(record, out.now.unix)
            && self.sampler.memory().get(&Key(record.id())).is_none()
    }

    /// Counts a sighting, and says whether the id has a slot now. One that is vetted first has none.
    pub(super) fn hear_or_vet(
        &mut self,
        record: &Arc<Record>,
        arrival: Arrival,
        out: &mut Outbox,
    ) -> bool {
        if !self.could_be_replay(record, arrival, out) {
            return self.hear(record, arrival, out);
        }
        let is_whole = self.coverage == Coverage::Whole;
        if is_whole && arrival == Arrival::Replied {
            self.spot_checks.hold_back(record);
            self.new_ids += 1;
            return false;
        }
        let (rate, now) = (
            Rate::new(self.config.interval, UNVETTED_BURST),
            out.elapsed(),
        );
        if out.counters.rounds >= self.vetting_until && self.unvetted.has(rate, now, 1) {
            let has_slot = self.hear(record, arrival, out);
            self.unvetted.charge(rate, now, has_slot.into());
            if is_whole && self.rng.random_range(0..=self.held.len()) < PROBERS {
                out.emit(Event::Probe(record.id()));
            }
            return has_slot;
        }
        if !is_whole {
            self.vet(record, out);
        }
        false
    }

    pub(super) fn begin_spot_check(&mut self, link: &LinkInfo, out: &mut Outbox) {
        let sender = (link.purpose != Purpose::Inbound).then_some(link.peer);
        for record in self
            .spot_checks
            .begin(sender, out.counters.rounds, &mut self.rng)
        {
            self.dial_to_vet(&record, out);
        }
    }

    /// Counts a sighting, and dials the member if its turn has come. Its greeting then takes the slot.
    fn vet(&mut self, record: &Arc<Record>, out: &mut Outbox) {
        let id = record.id();
        if !self.short_ids.take_turn(&id) {
            out.counters.ids_heard += 1;
            if self.sampler.hear_short([Key(id)], &mut self.rng).is_empty() {
                return;
            }
        }
        self.dial_to_vet(record, out);
    }

    fn dial_to_vet(&self, record: &Record, out: &mut Outbox) {
        // Trying only one would cost a member with a broken address half its turns.
        for address in self.dialable(record) {
            out.emit(Event::Dial {
                purpose: Purpose::Vetting,
                address,
                expect: record.id(),
            });
        }
    }
}
