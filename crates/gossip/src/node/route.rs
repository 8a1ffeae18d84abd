//! Takes each event to the machines that it concerns, with the facts that they need from the others.

use std::net::SocketAddr;

use peerlot_identity::NodeId;

use super::Node;
use crate::detector::Urgency;
use crate::dissemination::{self, Item};
use crate::event::{CloseReason, Event, LinkInfo, Purpose, Question};
use crate::limits::GOSSIP_LINKS;
use crate::peers::Arrival;
use crate::{LinkId, Report};

impl Node {
    /// Runs every event, and sends the news that is due.
    pub(super) fn settle(&mut self) {
        self.run_events();
        let due = self.dissemination.next_deadline();
        if due.is_some_and(|due| due <= self.out.elapsed()) {
            let own = self.id();
            let links = self.links.established().filter(|link| link.peer != own);
            self.dissemination
                .flush(links.map(|link| link.id), &mut self.out);
        }
    }

    pub(super) fn run_events(&mut self) {
        while let Some(event) = self.out.next_event() {
            self.route(event);
        }
    }

    fn route(&mut self, event: Event) {
        let out = &mut self.out;
        match event {
            Event::Dial {
                purpose,
                address,
                expect,
            } => drop(self.dial(purpose, address, Some(expect))),
            Event::Close(link, reason) => self.links.close(link, reason, out),
            Event::Probe(peer) => {
                (self.detector).probe(peer, Urgency::Routine, Purpose::Probe, out)
            }
            Event::LinkEnded {
                link,
                purpose,
                peer,
                greeted,
            } => self.link_ended(link, purpose, peer, greeted),

            Event::Signed { spread } => {
                self.peers.set_own(self.own.record().clone(), out);
                if spread {
                    self.spread_own_record();
                }
            }

            Event::Admitted {
                peer,
                has_returned,
                just_signed,
            } => {
                self.bootstrap.forget(&peer);
                // Liars can leave and return at will. That makes no mass join, and no new partner.
                if !has_returned {
                    self.detector.note_admission();
                }
                if !has_returned && self.bootstrap.has_joined() {
                    let live = self.peers.live_count();
                    self.dissemination.note_admission(peer, just_signed, live);
                }
            }
            Event::Released(peer) => self.detector.cancel(&peer),
            Event::Disconnect(peer, reason) => self.links.disconnect(peer, reason, out),
            Event::Lost(record) => self.bootstrap.lose(&record),
            Event::Gone(peer) => self.bootstrap.forget(&peer),
            Event::Recovered { was_suspect } => self.detector.recovered(was_suspect),
            Event::SignedAgain { peer, suspect } => self.detector.signed_again(peer, suspect, out),
            Event::Recheck { peer, down_since } => {
                self.detector.recheck(peer, down_since);
                self.start_rechecks();
            }
            Event::CoverageChanged(coverage) => {
                self.dissemination.follow(coverage, out.counters.rounds);
            }
            Event::OwnSampleReady(records) => {
                (records.iter()).for_each(|record| _ = self.offer(record, Arrival::Adopted));
            }
            Event::SpotCheckPassed(records) => {
                (records.iter()).for_each(|record| _ = self.offer(record, Arrival::Adopted));
                // The reply may have been one page of several.
                self.open_gossip_link();
            }

            Event::ProbeDue(peer) => match self.peers.held(&peer) {
                Some(record) => self.detector.step(peer, self.links.to(record), out),
                None => self.detector.cancel(&peer),
            },
            Event::ProbeDial {
                peer,
                attempt,
                purpose,
            } => self.dial_for_probe(peer, attempt, purpose),
            Event::CancelDials(peer) => self.links.cancel_dials(peer, out),
            Event::ProbeFailed { peer, reported } => self.probe_failed(peer, reported),
            Event::GiveUp(peer) => self.peers.give_up(peer, out),
            Event::DialDown(peer) => {
                if let Some(record) = self.peers.tombstone(&peer).cloned() {
                    self.dial_any(Purpose::Probe, peer, record.addresses());
                }
            }

            Event::FirstJoinEnded => self.admit_waiting_callers(),
            Event::DialLost(peer, addresses) => {
                if !self.links.is_outbound_to(peer) {
                    self.dial_any(Purpose::LostPeer, peer, &addresses);
                }
            }

            Event::NewPartner => self.open_gossip_link(),
            Event::Exchange => self.exchange(),
            Event::CatchUp { link, count } => {
                let mut known = Vec::from_iter(self.trust.revocations().map(|(print, _)| print));
                if count > 0 {
                    known.extend(self.peers.live_records().map(|it| it.fingerprint()));
                }
                self.dissemination.catch_up(link, count, known, out);
            }
            Event::AwaitReply(link) => {
                let deadline = self.detector.handshake_deadline(out.elapsed());
                self.links.await_reply(link, deadline);
            }
            Event::Synced { link, behind } => self.synced(link, behind),

            Event::NeedWitness(question) => self.ask_witness(question),
        }
    }
}

/// Links.
impl Node {
    pub(super) fn dial(
        &mut self,
        purpose: Purpose,
        address: SocketAddr,
        expect: Option<NodeId>,
    ) -> Option<LinkId> {
        let deadline = self.detector.handshake_deadline(self.out.elapsed());
        (self.links).dial(purpose, address, expect, deadline, &mut self.out)
    }

    fn dial_any(&mut self, purpose: Purpose, peer: NodeId, addresses: &[SocketAddr]) {
        if let Some(address) = self.peers.any_dialable(addresses) {
            self.dial(purpose, address, Some(peer));
        }
    }

    fn link_ended(
        &mut self,
        link: Option<LinkId>,
        purpose: Purpose,
        peer: Option<NodeId>,
        greeted: bool,
    ) {
        match (link, peer) {
            (Some(link), _) => {
                self.dissemination.link_ended(link);
                self.checkup.link_ended(link);
            }
            // A peer that could not be dialled for want of room has not been silent.
            (None, Some(peer)) => {
                self.detector.cancel(&peer);
                self.peers.not_dialled(&peer);
            }
            (None, None) => {}
        }
        let answered = link.map(|_| greeted);
        match (purpose, peer) {
            (Purpose::Seed, _) => {
                if !greeted {
                    self.bootstrap.missed_seed();
                }
                self.join_attempt_ended();
            }
            (Purpose::CloneCheck, _) => {
                (self.own).check_ended(answered == Some(false), &mut self.out)
            }
            (Purpose::Vetting, Some(peer))
                if answered == Some(false) && !self.links.is_outbound_to(peer) =>
            {
                self.peers.vetting_failed(&peer, &self.out);
            }
            (Purpose::DialBack, Some(peer)) => {
                self.checkup.dial_back_ended(peer, answered, &mut self.out);
            }
            _ => {}
        }
    }

    pub(super) fn prune_links(&mut self) {
        let watched = self.successor();
        let in_use = |link| self.checkup.awaits_answer(link);
        self.links.prune(watched, in_use, &mut self.out);
    }
}

/// Probes.
impl Node {
    /// Counts anything that arrives on a link as its peer's answer.
    pub(super) fn note_answer(&mut self, link: &LinkInfo) {
        if self.peers.answered(link, &mut self.out) {
            self.detector.answered(link.peer, &mut self.out);
        }
    }

    fn successor(&mut self) -> Option<NodeId> {
        let watches = self.dissemination.keeps_full_view();
        watches.then(|| self.peers.successor()).flatten()
    }

    fn link_to(&self, peer: &NodeId) -> Option<LinkId> {
        self.links.to(self.peers.held(peer)?)
    }

    pub(super) fn watch_successor(&mut self) {
        // Until the seeds have answered, one of them is every newcomer's successor.
        let Some(successor) = self.successor().filter(|_| self.bootstrap.has_joined()) else {
            return;
        };
        let urgency = match self.link_to(&successor) {
            Some(_) => Urgency::Urgent,
            None if self.detector.is_mass_join() => return,
            None => Urgency::Routine,
        };
        self.detector.watch(successor, urgency, &mut self.out);
    }

    pub(super) fn watch_links(&mut self) {
        let silence = self.dissemination.longest_silence();
        let Some(since) = silence.and_then(|it| self.out.elapsed().checked_sub(it)) else {
            return;
        };
        // The longest unheard go first, or liars' older links would take all the room for ever.
        let mut silent = Vec::from_iter(self.links.silent(since));
        silent.sort_by_cached_key(|link| self.peers.answered_at(&link.peer));
        for link in silent {
            let is_served = self
                .peers
                .served(&link.peer)
                .is_some_and(|it| link.vouches_for(it));
            if is_served && self.peers.answered_at(&link.peer) <= Some(since) {
                self.detector.probe_if_spare(link.peer, &mut self.out);
            }
        }
    }

    fn dial_for_probe(&mut self, peer: NodeId, attempt: usize, purpose: Purpose) {
        let addresses = self.peers.held(&peer).map(|it| self.peers.dialable(it));
        if let Some(&address) = addresses.unwrap_or_default().get(attempt) {
            self.links.make_room_for_dial(peer, &mut self.out);
            self.dial(purpose, address, Some(peer));
        }
    }

    fn probe_failed(&mut self, peer: NodeId, reported: bool) {
        let Some(record) = self.peers.held(&peer).cloned() else {
            return;
        };
        self.links.close_silent(&record, &mut self.out);
        if !self.peers.missed_probe(peer, &mut self.out)
            || !self.detector.became_suspect(peer, self.out.elapsed())
        {
            return;
        }
        self.peers.judge_failure(&peer, reported, &self.out);
        let report = Report::first_hand(&record);
        self.dissemination.spread(Item::Report(report), None);
        if reported {
            return;
        }
        if self.peers.answered_at(&peer).is_none() {
            (self.dissemination).admitted_the_dead(self.out.counters.rounds);
        }
        for _ in 0..self.detector.found_failure(self.out.elapsed()) {
            if let Some(other) = self.peers.draw_quiet() {
                self.detector.probe_if_spare(other, &mut self.out);
            }
        }
        self.watch_successor();
    }

    pub(super) fn start_rechecks(&mut self) {
        if self.detector.has_rechecks() {
            let probe_links = self.links.count(Purpose::Probe);
            self.detector.start_rechecks(probe_links, &mut self.out);
        }
    }

    /// A seed's pace is all that a newcomer knows of how quickly its peers will answer.
    pub(super) fn learn_pace_from_seed(&mut self, link: &LinkInfo, round_trips: u32) {
        if link.purpose.is_join() && self.peers.live_count() <= 1 {
            let taken = self.out.elapsed() - link.opened;
            self.detector.expect_answers_in(taken / round_trips);
        }
    }
}

/// Joining and exchanges.
impl Node {
    pub(super) fn exchange_situation(&self) -> dissemination::Situation {
        dissemination::Situation {
            gossip_links: self.links.count(Purpose::Gossip),
            live_peers: self.peers.live_count(),
            mass_join: self.detector.is_mass_join(),
            overloaded: self.detector.is_overloaded(),
            room_for_all: self.peers.has_room_for_all(),
            takes_seed_samples: self.peers.takes_seed_samples(),
            borrowing: self.peers.is_borrowing(),
        }
    }

    pub(super) fn join_attempt_ended(&mut self) {
        if self.links.count(Purpose::Seed) == 0 {
            self.bootstrap.attempts_ended(&mut self.out);
        }
    }

    fn synced(&mut self, link: LinkId, behind: bool) {
        let is_first = !self.bootstrap.has_joined();
        if behind && !is_first && self.links.purpose(link) == Some(Purpose::Seed) {
            self.bootstrap.fell_behind(self.out.counters.rounds);
        }
        // Every node comes back to the seeds, which have no room for a link to each.
        let lacks_links = self.links.count(Purpose::Gossip) < GOSSIP_LINKS;
        let held = self
            .links
            .info(link)
            .and_then(|it| self.peers.held(&it.peer));
        let is_spare = !is_first && held.is_some_and(|record| self.links.count_to(record) > 1);
        if lacks_links && !is_spare {
            self.links.keep_for_gossip(link);
        } else {
            self.links.close(link, CloseReason::Done, &mut self.out);
        }
        self.bootstrap.end_first_join(&mut self.out);
        let situation = self.exchange_situation();
        if self.dissemination.synced(situation, &mut self.out) && is_first {
            self.spread_own_record();
        }
    }

    fn spread_own_record(&mut self) {
        let own = Item::Record(self.own.record().clone());
        self.dissemination.spread(own, None);
    }

    fn open_gossip_link(&mut self) {
        let is_untried =
            |id: &_| self.peers.served(id).is_some() && self.peers.answered_at(id).is_none();
        let untried = self.dissemination.next_untried(is_untried);
        let Some(partner) = untried.or_else(|| self.peers.draw_partner()) else {
            return;
        };
        self.peers.note_asked(&partner, self.out.elapsed());
        let link = self.link_to(&partner);
        if link.is_none_or(|link| self.dissemination.reuse_link(link, &mut self.out)) {
            (self.detector).probe(partner, Urgency::Routine, Purpose::Gossip, &mut self.out);
        }
    }

    fn exchange(&mut self) {
        match self.links.quietest_gossip_link() {
            Some(link) if self.peers.held(&link.peer).is_some() => {
                self.dissemination.await_digest(link.id);
                (self.detector).probe(link.peer, Urgency::Routine, Purpose::Gossip, &mut self.out);
            }
            Some(link) => self.links.close(link.id, CloseReason::Done, &mut self.out),
            // In a tiny cluster every peer has a link already, so none is opened just for gossip.
            None => {
                if let Some(link) = self.successor().and_then(|id| self.link_to(&id)) {
                    self.dissemination.await_digest(link);
                }
            }
        }
    }

    /// Only peers of this node's own choosing are asked: liars can be most of its callers.
    fn ask_witness(&mut self, question: Question) {
        let (own, round) = (self.id(), self.out.counters.rounds);
        let is_wanted = |id: &_| *id != own && self.checkup.is_worth_asking(id, question, round);
        let is_chosen = |link: &LinkInfo| link.purpose == Purpose::Gossip && is_wanted(&link.peer);
        let linked = self.links.established().rev().find(is_chosen);
        let linked = linked.map(|link| (link.peer, Some(link.id)));
        let drawn = self.peers.draw_served(is_wanted);
        let drawn = drawn.map(|peer| (peer, self.link_to(&peer)));
        let witness = match question {
            // Any peer that gets through ends it, so the same few must not be asked for ever.
            Question::Reach if self.checkup.unreachable().is_some() => drawn.or(linked),
            // A verdict must rest on peers that are drawn afresh.
            Question::Clock if self.checkup.is_worth_a_dial(question) => drawn.or(linked),
            _ => linked.or(drawn),
        };
        let Some((peer, link)) = witness else { return };
        if link.is_some() || self.checkup.is_worth_a_dial(question) {
            self.checkup.ask(peer, question, link, &mut self.out);
            if link.is_none() {
                (self.detector).probe(peer, Urgency::Routine, Purpose::Checkup, &mut self.out);
            }
        }
    }
}
