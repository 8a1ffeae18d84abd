//! What answers and silence do to the table.

use std::time::Duration;

use peerlot_identity::{NodeId, Record};

use super::addresses::Check;
use super::peer::{Peer, Rechecks, State, Suspicion};
use super::{PeerTable, RECHECK_TIMEOUTS};
use crate::ChangeKind;
use crate::event::{CloseReason, Event, LinkInfo, Outbox, Purpose};
use crate::records::supersedes;

/// Rounds of absence after which a peer may be back from a restart.
const FIRST_AWAY_RECHECK: u32 = 4;

impl PeerTable {
    /// Takes anything that arrives on a link as its peer's answer, and says whether it counts as
    /// one: the peer must be held, and the link must lead to an address in its record.
    pub fn answered(&mut self, link: &LinkInfo, out: &mut Outbox) -> bool {
        let Some(peer) = self.held.get_mut(&link.peer) else {
            return false;
        };
        if !link.vouches_for(&peer.record) || !self.scopes.includes(&link.remote) {
            return false;
        }
        (peer.answered_at, peer.proven) = (Some(out.elapsed()), true);
        peer.is_replay = false;
        let was_hidden = self.addresses.note_answer(&link.peer, link.remote);
        if !peer.is_alive() {
            peer.state = State::Alive;
            self.suspects -= 1;
            let record = peer.record.clone();
            self.changed(ChangeKind::Recovered, record, out);
            out.emit(Event::Recovered { was_suspect: true });
        } else if was_hidden {
            let record = peer.record.clone();
            self.changed(ChangeKind::Updated, record, out);
        }
        true
    }

    /// Lifts the tombstone of a peer that has greeted from an address in its record.
    pub fn revive(&mut self, link: &LinkInfo, greeting: &Record, out: &mut Outbox) {
        let is_lifted = |tombstone: &Peer| match tombstone.state {
            // A newer record brings such a peer back, from wherever it comes.
            State::Left {
                was_silent: false, ..
            } => false,
            State::Left { .. } => supersedes(greeting, &tombstone.record),
            _ => !supersedes(&tombstone.record, greeting),
        };
        if self.tombstones.get(&link.peer).is_some_and(is_lifted) && link.vouches_for(greeting) {
            self.tombstones.remove(&link.peer);
            out.emit(Event::Recovered { was_suspect: false });
        }
    }

    /// Keeps a peer out of the draws, and says whether this is the first probe that it has missed.
    pub fn missed_probe(&mut self, id: NodeId, out: &mut Outbox) -> bool {
        match self.held.get_mut(&id).map(|peer| &mut peer.state) {
            Some(State::Suspect { cause, .. }) => {
                std::mem::replace(cause, Suspicion::MissedProbe) == Suspicion::NoAddress
            }
            _ => self.suspect(id, Suspicion::MissedProbe, out),
        }
    }

    /// Says whether the peer was alive until now.
    fn suspect(&mut self, id: NodeId, cause: Suspicion, out: &mut Outbox) -> bool {
        let Some(peer) = self.held.get_mut(&id).filter(|peer| peer.is_alive()) else {
            return false;
        };
        let since = out.elapsed();
        peer.state = State::Suspect { since, cause };
        self.suspects += 1;
        let record = peer.record.clone();
        self.changed(ChangeKind::Unresponsive, record, out);
        true
    }

    pub(super) fn suspect_if_addressless(&mut self, id: NodeId, out: &mut Outbox) -> bool {
        self.addresses.serves_none(&id) && self.suspect(id, Suspicion::NoAddress, out)
    }

    pub(super) fn served_addresses_changed(&mut self, id: NodeId, out: &mut Outbox) {
        if !self.suspect_if_addressless(id, out)
            && let Some(record) = self.served(&id).cloned()
        {
            self.changed(ChangeKind::Updated, record, out);
        }
    }

    /// Turns a suspect into a tombstone.
    pub fn give_up(&mut self, id: NodeId, out: &mut Outbox) {
        let Some(peer) = self.held.get(&id).filter(|peer| !peer.is_alive()) else {
            return;
        };
        let state = State::Down(Rechecks::since(out.elapsed()));
        let tombstone = Peer::new(peer.record.clone(), state);
        // A slot is kept for a restart, and this is none.
        if peer.is_replay {
            self.free_slot(id);
        }
        self.remove(id, ChangeKind::Failed, CloseReason::TimedOut, out);
        out.emit(Event::Lost(tombstone.record.clone()));
        self.tombstones.push(id, tombstone);
    }

    /// Notes a sign of life from a peer that may be down. It is rechecked as soon as that is allowed.
    pub fn vouch_for(&mut self, id: NodeId, out: &mut Outbox) {
        if !self.try_recheck(id, out) {
            self.vouched_for.insert(id, ());
        }
    }

    /// Has the peers whose slots are kept dialled, each whenever its absence has doubled.
    pub fn recheck_away(&self, out: &mut Outbox) {
        for (&peer, &down_since) in &self.away {
            let rounds = (out.elapsed() - down_since).div_duration_f64(self.config.interval) as u32;
            if rounds >= FIRST_AWAY_RECHECK && rounds.is_power_of_two() {
                out.emit(Event::Recheck { peer, down_since });
            }
        }
    }

    pub(super) fn release_due_rechecks(&mut self, out: &mut Outbox) {
        for id in Vec::from_iter(self.vouched_for.keys().copied()) {
            if self.try_recheck(id, out) {
                self.vouched_for.swap_remove(&id);
            }
        }
    }

    /// Returns false if the peer is down, and it is too soon to dial it again.
    fn try_recheck(&mut self, id: NodeId, out: &mut Outbox) -> bool {
        let state = self.tombstones.get_mut(&id).map(|peer| &mut peer.state);
        let Some(State::Down(rechecks)) = state else {
            return true;
        };
        if out.elapsed() < rechecks.not_before {
            return false;
        }
        rechecks.not_before = out.elapsed() + self.config.probe_timeout * RECHECK_TIMEOUTS;
        out.emit(Event::Recheck {
            peer: id,
            down_since: rechecks.down_since,
        });
        true
    }

    /// Judges the address checks that are overdue, and begins at most one that lasts until `deadline`.
    pub fn check_addresses(&mut self, deadline: Duration, out: &mut Outbox) {
        if self.addresses.tracked().len() == 0 {
            return;
        }
        let (round, now) = (out.counters.rounds, out.elapsed());
        for id in self.addresses.judge_overdue(self.live_count(), now) {
            self.served_addresses_changed(id, out);
        }
        let served = |id: &NodeId| self.held.get(id).is_some_and(Peer::is_alive);
        let rng = &mut self.rng;
        match self.addresses.begin(round, now, deadline, served, rng) {
            Some(Check::Probe(id)) => out.emit(Event::Probe(id)),
            Some(Check::Dial(expect, address)) => out.emit(Event::Dial {
                purpose: Purpose::Probe,
                address,
                expect,
            }),
            None => {}
        }
    }

    /// There was no room to dial this peer.
    pub fn not_dialled(&mut self, id: &NodeId) {
        self.addresses.cancel(id);
    }
}
