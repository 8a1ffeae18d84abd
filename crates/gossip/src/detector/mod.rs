//! The failure detector, after SWIM (Das, Gupta and Motivala, 2002), except that nobody's word is
//! taken: only this node's own probe takes a peer out of its draws, or puts it back.
//!
//! A failed probe makes the peer a suspect at once and tells the others, who then probe for
//! themselves. That costs handshakes, which in an overloaded cluster would make more probes fail,
//! so retries that go unanswered are rationed.

mod load;
mod probe;
mod rechecks;
mod reports;
#[cfg(test)]
mod tests;
mod timeouts;

use std::collections::BTreeMap;
use std::time::Duration;

use peerlot_identity::NodeId;
use peerlot_rate::{Rate, TokenBucket};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::bounded::BoundedMap;
use crate::event::{Event, Outbox, Purpose};
use crate::limits::{MAX_TRACKED_PEERS, SWEEP_ROUNDS};
use crate::rates::once_in;
use crate::{Config, LinkId, Message, Refusal};
use load::Load;
use probe::{Probe, Stage};
use rechecks::Rechecks;
pub(crate) use reports::{Accusation, Standing};
use reports::{Reception, Reports};
use timeouts::Timeouts;

/// Probes under way at once, which bounds the handshakes that a mass failure causes.
const MAX_PROBES: usize = 64;
/// Those that could as well wait leave room for urgent ones.
const MAX_SPARE_PROBES: usize = MAX_PROBES / 2;
/// Those that others ask for leave room for the node's own.
const MAX_REPORTED_PROBES: usize = MAX_PROBES * 3 / 4;
/// Random peers probed after a failure. Where most are gone, as in a partition, this snowballs.
const PROBES_AFTER_FAILURE: usize = 2;
/// The same, if the last was within this many timeouts. All the node's links may have led to the
/// dead, so that no report reaches it.
const PROBES_IN_MASS_FAILURE: usize = 8;
const MASS_FAILURE_TIMEOUTS: u32 = 5;
/// Timeouts that each of those probes costs, and how many there may be at once. Where a third of the
/// members never answer, the snowball would otherwise not stop.
const FOLLOW_UPS: (u32, u32) = (4, 128);
/// Timeouts that it costs a peer to become a suspect, and how often it may at once. Past that it is
/// flapping, and is neither reported nor checked on a report: each would make every holder dial.
const FAILURES: (u32, u32) = (120, 8);
/// Pings in one timeout, if none is answered.
const PINGS_PER_TIMEOUT: u32 = 12;
/// Timeouts for which a suspect is retried before it is down.
const SUSPECT_TIMEOUTS: u32 = 15;
/// Unanswered retries of suspects: one a timeout, after this many. Likewise for peers that are down.
const RETRY_BURST: u32 = 32;
/// No peer that is down is dialled while probes have this many links.
const MAX_RECHECK_LINKS: usize = 32;
/// Timeouts between restarts of a peer's probe by its signing, and how many at once. A member that
/// signed without pause would otherwise never fail one, and could aim dials at any address.
const RESTARTS: (u32, u32) = (10, 2);
/// Times that a ping waits for a processor: to be sent, read, answered, and to have its answer read.
const WAITS_PER_ANSWER: u32 = 4;
/// Rounds between the optional dials of a node that is overloaded, or in a mass join.
const BUSY_ROUNDS: u64 = 8;

/// How long a probe may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// One timeout: there is an open link to ping on, or someone else found the peer silent.
    Urgent,
    /// Long enough for a handshake.
    Routine,
}

pub(crate) struct Detector {
    timeout: Duration,
    rng: StdRng,
    probes: BTreeMap<NodeId, Probe>,
    rechecks: Rechecks,
    /// Apart, since liars who replay the dead can use up the second allowance.
    suspect_retries: TokenBucket,
    down_retries: TokenBucket,
    restarts: BoundedMap<NodeId, TokenBucket>,
    failures: BoundedMap<NodeId, TokenBucket>,
    follow_ups: TokenBucket,
    reports: Reports,
    /// Whether a report was turned away this round.
    missed_reports: bool,
    /// When this node last found a failure by itself.
    last_found: Option<Duration>,
    timeouts: Timeouts,
    load: Load,
}

/// Probes.
impl Detector {
    pub fn new(config: &Config, mut rng: StdRng) -> Self {
        Self {
            timeout: config.probe_timeout,
            probes: BTreeMap::new(),
            rechecks: Rechecks::new(config.sampler.memory),
            suspect_retries: TokenBucket::default(),
            down_retries: TokenBucket::default(),
            restarts: BoundedMap::new(MAX_TRACKED_PEERS, rng.next_u64()),
            failures: BoundedMap::new(MAX_TRACKED_PEERS, rng.next_u64()),
            follow_ups: TokenBucket::default(),
            reports: Reports::new(config, rng.next_u64()),
            missed_reports: false,
            last_found: None,
            timeouts: Timeouts::new(config.probe_timeout),
            load: Load::default(),
            rng,
        }
    }

    /// Probes a peer, unless that is under way. A link dialled for it will have this `purpose`.
    pub fn probe(&mut self, peer: NodeId, urgency: Urgency, purpose: Purpose, out: &mut Outbox) {
        if self.probes.len() < MAX_PROBES && !self.probes.contains_key(&peer) {
            let timeout = match urgency {
                Urgency::Urgent => self.timeouts.ping(),
                Urgency::Routine => self.timeouts.handshake(),
            };
            let probe = Probe::new(out.elapsed(), timeout, purpose);
            self.probes.insert(peer, probe);
            out.emit(Event::ProbeDue(peer));
        }
    }

    /// The same, for the peer that this node watches.
    pub fn watch(&mut self, peer: NodeId, urgency: Urgency, out: &mut Outbox) {
        self.probe(peer, urgency, Purpose::Probe, out);
        if let Some(probe) = self.probes.get_mut(&peer) {
            probe.is_own_choice = true;
        }
    }

    /// The same, for a probe that could as well wait.
    pub fn probe_if_spare(&mut self, peer: NodeId, out: &mut Outbox) {
        if self.has_room(MAX_SPARE_PROBES) {
            self.probe(peer, Urgency::Routine, Purpose::Probe, out);
        }
    }

    pub fn is_probing(&self, peer: &NodeId) -> bool {
        self.probes.contains_key(peer)
    }

    fn has_room(&self, limit: usize) -> bool {
        self.probes.len() < self.load.affordable(limit)
    }

    /// Pings over the link to a probed peer, or has its next address dialled.
    pub fn step(&mut self, peer: NodeId, link: Option<LinkId>, out: &mut Outbox) {
        let Some(probe) = self.probes.get_mut(&peer) else {
            return;
        };
        let (now, timeout) = (out.elapsed(), self.timeouts.ping());
        let span = match self.load.is_overloaded() {
            true => timeout,
            false => self.timeout,
        };
        let mut wait = span / PINGS_PER_TIMEOUT;
        // The first ping gets a round trip to itself, so a slow path does not double the traffic.
        if probe.began == now {
            wait = (self.timeouts.round_trip() * 2).clamp(wait, timeout / 3);
        }
        probe.next_step = now + wait;
        if let Some(attempt) = probe.next_dial(link.is_some(), now, timeout) {
            out.emit(Event::ProbeDial {
                peer,
                attempt,
                purpose: probe.purpose,
            });
        }
        if let Some(link) = link {
            out.send(link, Message::Ping);
        }
    }

    pub fn answered(&mut self, peer: NodeId, out: &mut Outbox) {
        let Some(probe) = self.probes.remove(&peer) else {
            return;
        };
        out.counters.probes_answered += 1;
        let taken = out.elapsed() - probe.began;
        let taken = match probe.stage {
            Stage::Pinging => taken,
            // A handshake is more work than a ping.
            Stage::Dialling { dials: 1, .. } => taken / 2,
            Stage::Dialling { .. } => return out.emit(Event::CancelDials(peer)),
        };
        // Liars can have themselves probed at will, and would keep every node's timeout stretched.
        if probe.is_own_choice || self.load.is_overloaded() || !self.timeouts.is_slow(taken) {
            self.timeouts.note_answer(taken);
        }
    }

    pub fn cancel(&mut self, peer: &NodeId) {
        self.probes.remove(peer);
    }

    /// Starts over with a peer that has signed a new record, if it is a suspect or being probed.
    pub fn signed_again(&mut self, peer: NodeId, suspect: bool, out: &mut Outbox) {
        // Suspects who keep signing must not take the room that the watch and reports need.
        if !(self.is_probing(&peer) || (suspect && self.has_room(MAX_SPARE_PROBES))) {
            return;
        }
        let rate = once_in(self.timeout, RESTARTS);
        let restarts = self.restarts.entry(peer, TokenBucket::default);
        if restarts.spend(rate, out.elapsed(), 1) {
            self.cancel(&peer);
            out.emit(Event::CancelDials(peer));
            self.probe(peer, Urgency::Urgent, Purpose::Probe, out);
        }
    }

    /// A link broke, as when its peer restarts. A probe that relied on it gets time to dial.
    pub fn link_broke(&mut self, peer: NodeId, out: &mut Outbox) {
        if let Some(probe) = self.probes.get_mut(&peer)
            && probe.stage == Stage::Pinging
        {
            probe.deadline = probe.deadline.max(out.elapsed() + self.timeouts.ping());
            out.emit(Event::ProbeDue(peer));
        }
    }

    /// Runs what has come due.
    pub fn advance(&mut self, out: &mut Outbox) {
        let now = out.elapsed();
        self.probes.retain(|&peer, probe| {
            if probe.deadline > now {
                if probe.next_step <= now {
                    out.emit(Event::ProbeDue(peer));
                }
                return true;
            }
            out.counters.probes_failed += 1;
            if let Some(charge) = probe.report {
                self.reports.confirm(charge);
            }
            let reported = probe.report.is_some();
            out.emit(Event::ProbeFailed { peer, reported });
            false
        });
        self.check_reports(out);
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.probes.values().map(Probe::due).min()
    }

    pub fn entries(&self) -> usize {
        self.probes.len()
            + self.rechecks.len()
            + self.restarts.len()
            + self.failures.len()
            + self.reports.entries()
    }
}

/// Reports.
impl Detector {
    /// Takes a report about a served peer, which last answered this node at `answered_at`. Returns
    /// whether to pass it on as hearsay.
    pub fn report(
        &mut self,
        accusation: Accusation,
        answered_at: Option<Duration>,
        out: &mut Outbox,
    ) -> bool {
        let is_being_checked = self
            .probes
            .get(&accusation.subject)
            .is_some_and(|it| it.report.is_some());
        let failures = self.failures.get(&accusation.subject);
        let is_flapping =
            failures.is_some_and(|it| !it.has(once_in(self.timeout, FAILURES), out.elapsed(), 1));
        if is_being_checked
            || is_flapping
            || answered_at.is_some_and(|at| out.elapsed() < at + self.timeout / 2)
        {
            return false;
        }
        match self.reports.receive(accusation, out.elapsed()) {
            Reception::Queued { shared } => {
                self.check_reports(out);
                return shared;
            }
            Reception::Repeated => {}
            Reception::OverLimit => {
                out.refuse(Refusal::ReportRate);
                self.missed_reports = true;
            }
        }
        false
    }

    /// Probes the accused, or hurries the probes under way.
    fn check_reports(&mut self, out: &mut Outbox) {
        while self.has_room(MAX_REPORTED_PROBES)
            && let Some(charge) = self.reports.next(out.elapsed())
        {
            let subject = charge.accusation.subject;
            self.probe(subject, Urgency::Urgent, Purpose::Probe, out);
            if let Some(probe) = self.probes.get_mut(&subject) {
                probe.deadline = probe.deadline.min(out.elapsed() + self.timeouts.ping());
                probe.report = Some(charge);
            }
        }
    }

    /// Notes that a served peer has missed a probe, and says whether to tell others.
    pub fn became_suspect(&mut self, peer: NodeId, now: Duration) -> bool {
        let rate = once_in(self.timeout, FAILURES);
        (self.failures.entry(peer, TokenBucket::default)).spend(rate, now, 1)
    }

    /// Notes a failure that nobody had reported, and returns how many other peers to probe.
    pub fn found_failure(&mut self, now: Duration) -> usize {
        let earlier = self.last_found.replace(now);
        let wanted = match earlier {
            Some(then) if now < then + self.timeout * MASS_FAILURE_TIMEOUTS => {
                PROBES_IN_MASS_FAILURE
            }
            _ => PROBES_AFTER_FAILURE,
        };
        let rate = once_in(self.timeout, FOLLOW_UPS);
        (0..wanted)
            .filter(|_| self.follow_ups.spend(rate, now, 1))
            .count()
    }

    /// Whether a report was turned away since the last call. A true one may have been among them.
    pub fn take_missed_reports(&mut self) -> bool {
        std::mem::take(&mut self.missed_reports)
    }
}

/// Retries of peers that have failed a probe.
impl Detector {
    fn retry_rate(&self) -> Rate {
        Rate::new(self.timeout, RETRY_BURST)
    }

    /// Tries the suspects again, and gives up on those that have been silent too long.
    pub fn retry_suspects(&mut self, mut suspects: Vec<(NodeId, Duration)>, out: &mut Outbox) {
        // In random order, so that those who stay silent cannot keep the others waiting.
        suspects.shuffle(&mut self.rng);
        for (peer, since) in suspects {
            if self.probes.contains_key(&peer) {
                continue;
            }
            if out.elapsed() >= since + self.timeout * SUSPECT_TIMEOUTS {
                out.emit(Event::GiveUp(peer));
            } else if self.has_room(MAX_SPARE_PROBES)
                && (self.suspect_retries).spend(self.retry_rate(), out.elapsed(), 1)
            {
                self.probe(peer, Urgency::Routine, Purpose::Probe, out);
            }
        }
    }

    /// Has a peer that is down dialled, when there is room.
    pub fn recheck(&mut self, peer: NodeId, down_since: Duration) {
        self.rechecks.push(peer, down_since);
    }

    pub fn has_rechecks(&self) -> bool {
        self.rechecks.len() > 0
    }

    /// Starts the rechecks that fit beside the `probe_links` that there are.
    pub fn start_rechecks(&mut self, probe_links: usize, out: &mut Outbox) {
        for _ in probe_links..MAX_RECHECK_LINKS {
            if !self.has_rechecks()
                || !(self.down_retries).spend(self.retry_rate(), out.elapsed(), 1)
            {
                return;
            }
            if let Some(peer) = self.rechecks.pop(&mut self.rng) {
                out.emit(Event::DialDown(peer));
            }
        }
    }

    /// A retry was answered. That earns two more, so that a partition heals at full speed.
    pub fn recovered(&mut self, was_suspect: bool) {
        for _ in 0..2 {
            self.suspect_retries.refund(self.retry_rate());
            self.down_retries.refund(self.retry_rate());
        }
        if was_suspect {
            // The timeout may have been too short.
            self.timeouts.note_slowness(self.timeout / 2);
        }
    }
}

/// Timeouts and overload.
impl Detector {
    /// The deadline for a dial or a request that begins now.
    pub fn handshake_deadline(&self, now: Duration) -> Duration {
        now + self.timeouts.handshake()
    }

    /// If this node was not running, the answers may be waiting unread. Every probe gets more time,
    /// until the deadline that is returned.
    pub fn excuse_own_stall(&mut self, lateness: Duration, now: Duration) -> Option<Duration> {
        self.timeouts.note_slowness(lateness);
        if !self.timeouts.is_slow(lateness) {
            return None;
        }
        let fresh = now + self.timeouts.ping();
        for probe in self.probes.values_mut() {
            probe.deadline = fresh.max(probe.deadline);
        }
        Some(fresh)
    }

    /// A node that waits for the processor must expect as much of its peers, which may share it.
    pub fn begin_round(&mut self, lateness: Duration, out: &Outbox) {
        self.load.begin_round();
        self.expect_answers_in(lateness * WAITS_PER_ANSWER);
        if out.counters.rounds.is_multiple_of(SWEEP_ROUNDS) {
            let now = out.elapsed();
            self.reports.sweep(now);
            self.failures.retain(|_, tokens| !tokens.is_full(now));
            self.restarts.retain(|_, tokens| !tokens.is_full(now));
        }
    }

    pub fn expect_answers_in(&mut self, time: Duration) {
        if self.timeouts.is_slow(time) {
            self.load.note_overload();
            self.timeouts.note_slowness(time);
        }
    }

    pub fn note_admission(&mut self) {
        self.load.note_admission();
    }

    pub fn is_overloaded(&self) -> bool {
        self.load.is_overloaded()
    }

    pub fn is_mass_join(&self) -> bool {
        self.load.is_mass_join()
    }

    /// Whether this round can afford dials that could as well wait.
    pub fn has_spare_time(&self, round: u64) -> bool {
        !(self.load.is_overloaded() || self.is_mass_join()) || round.is_multiple_of(BUSY_ROUNDS)
    }
}
