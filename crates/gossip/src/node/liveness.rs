//! Probes: the only thing that takes a silent peer out of the draws, or puts it back.
//!
//! Each node probes its successor in the ring of ids every round, so in a cluster held whole every
//! node has exactly one watcher, over a link that stays open. A failed probe withholds the peer at
//! once and tells the others, who then probe for themselves.
//!
//! That costs handshakes, which in an overloaded cluster would make more probes fail. So retries
//! that go unanswered are rationed.

use std::collections::BTreeMap;
use std::time::Duration;

use peerlot_identity::NodeId;
use rand::seq::SliceRandom;

use super::Node;
use super::reports::Doubt;
use super::timeouts::Patience;
use crate::budget::{Budget, Rate};
use crate::links::Purpose;
use crate::{ChangeKind, Farewell, LinkId, Message, Report};

/// Probes under way at once, which bounds the handshakes that a mass failure causes.
const MAX_PROBES: usize = 64;
/// Dials that one probe has under way. With `MAX_PROBES`, this is half the outbound links.
const DIALS_PER_PROBE: usize = 2;
/// Pings in one timeout, if none is answered.
const PINGS_PER_TIMEOUT: u32 = 12;
/// Timeouts for which a withheld peer is retried before it is dropped.
const TIMEOUTS_UNTIL_FAILED: u32 = 15;
/// Random peers probed after a failure. Where most are gone, as in a partition, this snowballs.
const PROBES_AFTER_FAILURE: usize = 2;

#[derive(Default)]
pub(super) struct Liveness {
    probes: BTreeMap<NodeId, Probe>,
    /// For dials to peers that have already failed a probe.
    retries: Budget,
}

struct Probe {
    began: Duration,
    deadline: Duration,
    next_step: Duration,
    /// What a link dialled for this probe is for.
    purpose: Purpose,
    dials: usize,
    next_dial: Duration,
    doubt: Option<Doubt>,
}

impl Liveness {
    pub fn next_deadline(&self) -> Option<Duration> {
        self.probes
            .values()
            .map(|probe| probe.next_step.min(probe.deadline))
            .min()
    }

    pub fn cancel(&mut self, id: &NodeId) {
        self.probes.remove(id);
    }

    pub fn entries(&self) -> usize {
        self.probes.len()
    }
}

impl Node {
    /// Whether there is room for a probe that could as well wait. Half are kept for urgent ones.
    pub(super) fn has_spare_room(&self) -> bool {
        self.liveness.probes.len() < self.load.affordable(MAX_PROBES / 2)
    }

    /// Whether there is room for a probe that others ask for. A quarter are kept for the node's own.
    pub(super) fn has_room_for_doubt(&self) -> bool {
        self.liveness.probes.len() < self.load.affordable(MAX_PROBES * 3 / 4)
    }

    fn retry_rate(&self) -> Rate {
        Rate {
            every: self.config.probe_timeout,
            burst: 32,
        }
    }

    /// Takes a token for a dial to a peer that has failed a probe, if there is one.
    pub(super) fn may_retry(&mut self) -> bool {
        let rate = self.retry_rate();
        self.liveness.retries.spend(rate, self.now.elapsed, 1)
    }

    /// Such a peer has answered. That earns two more tries, so a partition heals at full speed.
    pub(super) fn retry_succeeded(&mut self) {
        let rate = self.retry_rate();
        self.liveness.retries.refund(rate);
        self.liveness.retries.refund(rate);
    }

    pub(super) fn watch_successor(&mut self) {
        let Some(successor) = self.successor() else {
            return;
        };
        let linked = self
            .held_record(&successor)
            .and_then(|record| self.links.to(record))
            .is_some();
        // Until the seeds have answered, one of them is every newcomer's successor.
        if self.joining.is_first_join() || (!linked && self.load.is_rush()) {
            return;
        }
        self.probe(
            successor,
            if linked {
                Patience::Urgent
            } else {
                Patience::Routine
            },
            Purpose::Probe,
        );
    }

    /// Tries the withheld peers again, and gives up on those that have been silent too long.
    pub(super) fn retry_withheld(&mut self) {
        if self.members.withheld == 0 {
            return;
        }
        let held = self.members.sampler.memory().iter();
        let mut withheld: Vec<_> = held
            .filter_map(|(_, held)| Some((held.record.clone(), held.withheld_since?)))
            .collect();
        // In random order, so that those who stay silent cannot keep the others waiting.
        withheld.shuffle(&mut self.rng);
        for (record, since) in withheld {
            if self.liveness.probes.contains_key(&record.id()) {
                continue;
            }
            if self.now.elapsed >= since + self.config.probe_timeout * TIMEOUTS_UNTIL_FAILED {
                self.remove(record.id(), ChangeKind::Failed, Farewell::TimedOut);
                self.joining.lose(&record);
                self.bury(record, true);
            } else if self.has_spare_room() && self.may_retry() {
                self.probe(record.id(), Patience::Routine, Purpose::Probe);
            }
        }
    }

    /// Probes a peer, unless a probe is under way. Returns false if it is not held.
    pub(super) fn probe(&mut self, id: NodeId, patience: Patience, purpose: Purpose) -> bool {
        if self.held_record(&id).is_none() {
            return false;
        }
        let now = self.now.elapsed;
        if self.liveness.probes.len() < MAX_PROBES && !self.liveness.probes.contains_key(&id) {
            let deadline = now + self.allowance(patience);
            let probe = Probe {
                began: now,
                deadline,
                next_step: now,
                purpose,
                dials: 0,
                next_dial: now,
                doubt: None,
            };
            self.liveness.probes.insert(id, probe);
            self.step_probe(id);
        }
        true
    }

    /// Probes a peer that someone else found silent, or hurries the probe under way.
    pub(super) fn probe_doubted(&mut self, doubt: Doubt) {
        self.probe(doubt.subject, Patience::Urgent, Purpose::Probe);
        let deadline = self.now.elapsed + self.allowance(Patience::Urgent);
        if let Some(probe) = self.liveness.probes.get_mut(&doubt.subject) {
            probe.deadline = probe.deadline.min(deadline);
            probe.doubt = Some(doubt);
        }
    }

    /// How often a peer in doubt earns a new dial by signing. A member that signed without pause
    /// would otherwise never fail a probe, and could aim a stream of dials at any address.
    pub(super) fn fresh_start_rate(&self) -> Rate {
        Rate {
            every: self.config.probe_timeout * 10,
            burst: 2,
        }
    }

    /// Starts over with a peer that has signed a new record, if it was in doubt.
    pub(super) fn probe_afresh(&mut self, id: NodeId) {
        let (now, rate) = (self.now.elapsed, self.fresh_start_rate());
        let Some(held) = self.members.sampler.get_mut(&id) else {
            return;
        };
        let in_doubt = held.withheld_since.is_some() || self.liveness.probes.contains_key(&id);
        if in_doubt && held.fresh_starts.spend(rate, now, 1) {
            self.liveness.cancel(&id);
            self.close_where(Farewell::Done, |link| {
                link.peer == Some(id) && !link.is_up()
            });
            self.probe(id, Patience::Urgent, Purpose::Probe);
        }
    }

    /// A link broke, as when its peer restarts. A probe that relied on it gets time to dial.
    pub(super) fn redial_for_probe(&mut self, id: NodeId) {
        let (now, timeout) = (self.now.elapsed, self.allowance(Patience::Urgent));
        if let Some(probe) = self
            .liveness
            .probes
            .get_mut(&id)
            .filter(|probe| probe.dials == 0)
        {
            probe.deadline = probe.deadline.max(now + timeout);
            self.step_probe(id);
        }
    }

    /// If this node was not running, the answers may be waiting unread. Everyone gets more time.
    pub(super) fn excuse_own_stall(&mut self, lateness: Duration) {
        self.note_slowness(lateness);
        if lateness > self.config.probe_timeout / 4 {
            let fresh = self.now.elapsed + self.allowance(Patience::Urgent);
            let probes = self
                .liveness
                .probes
                .values_mut()
                .map(|probe| &mut probe.deadline);
            for deadline in probes.chain(
                self.links
                    .iter_mut()
                    .filter_map(|link| link.deadline.as_mut()),
            ) {
                *deadline = fresh.max(*deadline);
            }
        }
    }

    pub(super) fn advance_probes(&mut self) {
        let now = self.now.elapsed;
        let due = self
            .liveness
            .probes
            .iter()
            .filter(|(_, probe)| probe.next_step.min(probe.deadline) <= now);
        for (id, deadline) in due
            .map(|(&id, probe)| (id, probe.deadline))
            .collect::<Vec<_>>()
        {
            if deadline <= now {
                self.fail_probe(id)
            } else {
                self.step_probe(id)
            }
        }
        self.probe_queued_doubts();
    }

    /// Pings over the link to the peer, or dials its next address.
    fn step_probe(&mut self, id: NodeId) {
        let Some(record) = self.held_record(&id).cloned() else {
            return;
        };
        let (now, timeout) = (self.now.elapsed, self.allowance(Patience::Urgent));
        let link = self.links.to(&record);
        let Some(probe) = self.liveness.probes.get_mut(&id) else {
            return;
        };
        let span = if self.load.is_strained() {
            timeout
        } else {
            self.config.probe_timeout
        };
        let retry = span / PINGS_PER_TIMEOUT;
        // The first ping gets a round trip to itself, so a slow path does not double the traffic.
        let first_wait = (self.timeouts.quickest_answer * 2).clamp(retry, timeout / 3);
        probe.next_step = now
            + if probe.began == now {
                first_wait
            } else {
                retry
            };
        // A NAT may have forgotten an old link to a peer that is well.
        let needs_dial = (link.is_none() || now >= probe.began + timeout) && now >= probe.next_dial;
        let (attempt, purpose) = (probe.dials, probe.purpose);
        if needs_dial {
            probe.dials += 1;
            probe.next_dial = now + timeout / 4;
            if let Some(&address) = self.dialable(&record).get(attempt) {
                let dials = self
                    .links
                    .select(|link| link.peer == Some(id) && !link.is_up());
                if dials.len() >= DIALS_PER_PROBE {
                    self.close(dials[0], Farewell::TimedOut);
                }
                // A peer that could not be dialled for want of room has not been silent.
                if self.dial(purpose, address, Some(id)).is_none() {
                    self.liveness.cancel(&id);
                }
            }
        }
        if let Some(link) = link {
            self.send(link, Message::Ping);
        }
    }

    /// Counts anything that arrives on `link` as its peer's answer.
    pub(super) fn note_answer(&mut self, link: LinkId) {
        let Some(entry) = self.links.get(link).filter(|entry| entry.is_up()) else {
            return;
        };
        let Some(id) = entry.peer else { return };
        let Some(held) = self.members.sampler.get_mut(&id).filter(|held| {
            entry.vouches_for(&held.record) && self.own.reach.includes(&entry.remote)
        }) else {
            return;
        };
        held.answered_at = Some(self.now.elapsed);
        held.proven = true;
        let was_hidden = self.addresses.note_answer(&id, entry.remote);
        if held.withheld_since.take().is_some() {
            let record = held.record.clone();
            self.members.withheld -= 1;
            self.changed(ChangeKind::Recovered, record);
            self.retry_succeeded();
            // The timeout may have been too short.
            self.note_slowness(self.config.probe_timeout / 2);
        } else if was_hidden {
            let record = held.record.clone();
            self.changed(ChangeKind::Updated, record);
        }
        if let Some(probe) = self.liveness.probes.remove(&id) {
            self.counters.probes_answered += 1;
            if probe.dials == 0 {
                self.timeouts
                    .note_answer_time(self.now.elapsed - probe.began);
            } else if probe.dials == 1 {
                // A handshake is more work than a ping.
                self.timeouts
                    .note_answer_time((self.now.elapsed - probe.began) / 2);
            } else {
                self.close_where(Farewell::Done, |link| {
                    link.peer == Some(id) && !link.is_up()
                });
            }
        }
    }

    fn fail_probe(&mut self, id: NodeId) {
        let Some(probe) = self.liveness.probes.remove(&id) else {
            return;
        };
        let Some(record) = self.held_record(&id).cloned() else {
            return;
        };
        self.counters.probes_failed += 1;
        self.close_where(Farewell::TimedOut, |link| {
            link.vouches_for(&record) || (link.peer == Some(id) && !link.is_up())
        });
        if self.addresses.note_failed_probe(&id) || self.withhold(id) {
            self.spread_report(
                Report {
                    subject: id,
                    sequence: record.sequence(),
                    witnessed: true,
                },
                None,
            );
            match probe.doubt {
                Some(doubt) => self.confirm(doubt),
                None => self.look_for_more_failures(),
            }
        }
    }

    fn look_for_more_failures(&mut self) {
        for _ in 0..PROBES_AFTER_FAILURE {
            let drawn = self
                .members
                .sampler
                .memory()
                .draw(&mut self.rng)
                .map(|(&id, _)| id);
            if let Some(id) = drawn.filter(|_| self.has_spare_room()) {
                self.probe(id, Patience::Routine, Purpose::Probe);
            }
        }
        self.watch_successor();
    }
}
