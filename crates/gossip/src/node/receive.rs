//! Takes each message to the machines that it concerns.

use std::sync::Arc;

use peerlot_identity::{NodeId, Record, Revocation};

use super::Node;
use crate::detector::{Accusation, Standing};
use crate::dissemination::{Digests, Item, Reply, Request};
use crate::event::{CloseReason, LinkInfo, Purpose};
use crate::limits::{MAX_CORRECTIONS, MAX_ITEMS, MAX_SHORT_IDS};
use crate::peers::{Arrival, Listing, Outcome};
use crate::records::{fit_in_message, supersedes};
use crate::{Effect, LinkId, Message, Notice, Now, Refusal, Report};

impl Node {
    /// Handles a message from the peer at the other end of `link`.
    pub fn receive(&mut self, now: Now, link: LinkId, message: Message) {
        self.out.now = now;
        let Some(link) = self.links.heard(link, now.elapsed) else {
            return;
        };
        let link = &link;
        match message {
            _ if self.has_left() => return,
            Message::Hello { record, instance } => self.on_hello(link, record, instance),
            _ if link.peer == self.id() => {}
            Message::Ping => self.on_ping(link),
            Message::Pong {
                members,
                revocations,
            } => self.on_pong(link, members, revocations),
            Message::Pull { count } => self.on_pull(link, count as usize),
            Message::List { ids, .. } => self.on_list(link, ids as usize),
            Message::Ids { live, absent } => self.on_ids(link, live, &absent),
            Message::Fetch { ids } => self.on_fetch(link, ids),
            Message::CatchUp { known, count } => self.on_catch_up(link, known, count as usize),
            Message::Sample {
                records,
                revocations,
                more,
                partial,
            } => {
                if partial && link.purpose == Purpose::Seed {
                    self.peers.presume_large_cluster(&mut self.out);
                }
                self.on_sample(link, records, revocations, more);
            }
            Message::News {
                records,
                revocations,
                reports,
            } => {
                self.learn_revocations(revocations, Some(link.id));
                for record in &records {
                    if record.id() == link.peer {
                        self.links.greeted_again(link.id, record);
                    }
                    self.on_news(link.id, record, Arrival::Pushed);
                }
                (reports.into_iter()).for_each(|report| self.on_report(link, report));
            }
            Message::Checkup { dial_back } => self.on_checkup(link, dial_back),
            Message::Opinion { unix, reached } => {
                if !self.checkup.opinion(link, unix, reached, &mut self.out) {
                    self.out.refuse(Refusal::Unsolicited);
                }
            }
        }
        self.note_answer(link);
        self.settle();
    }

    /// The one road from a peer's record to the peer table.
    pub(super) fn offer(&mut self, record: &Arc<Record>, arrival: Arrival) -> Outcome {
        if record.id() == self.id() {
            self.own.hear(record, &mut self.out);
            return Outcome::Refused;
        }
        let outcome = match self.trust.screen(record, self.out.now.unix) {
            Ok(screened) => self.peers.offer(screened, arrival, &mut self.out),
            Err(reason) => {
                self.out.refuse(reason);
                Outcome::Refused
            }
        };
        self.run_events();
        outcome
    }

    /// How a record arrives that this node did not ask for.
    fn unasked(&self, arrival: Arrival) -> Arrival {
        match self.bootstrap.has_joined() {
            true => arrival,
            false => Arrival::Early,
        }
    }
}

/// Greetings.
impl Node {
    fn on_hello(&mut self, link: &LinkInfo, record: Arc<Record>, instance: u64) {
        if !self.links.greeted(link.id, &record, &mut self.out) {
            return;
        }
        if link.purpose == Purpose::Seed {
            self.bootstrap.met_seed();
        }
        if link.purpose.is_join() {
            (self.bootstrap).note_seed(link.remote, link.peer, self.out.elapsed());
            let (link, record) = (link.id, record.clone());
            self.out.notify(Notice::Reached { link, record });
        }
        if link.peer == self.id() {
            return self.own.greeted(*link, record, instance, &mut self.out);
        }
        let held = self.peers.held(&link.peer);
        let arrival = match link.purpose {
            Purpose::Inbound => self.unasked(Arrival::Greeted),
            // Counting the peers that this node chose to dial would favour those that it holds.
            _ if held.is_some() => Arrival::Pushed,
            Purpose::Vetting => Arrival::Vetted,
            // A lost peer was in the sample before, so letting it back in is fair.
            Purpose::LostPeer if self.peers.is_depleted() => Arrival::Trusted,
            Purpose::Seed if self.peers.takes_seed_samples() => Arrival::Trusted,
            _ => Arrival::Greeted,
        };
        // It has lost its sequence number, or has a clone. Either way it needs to see this.
        let known = held.or_else(|| self.peers.tombstone(&link.peer));
        if let Some(newer) = known.filter(|known| supersedes(known, &record)) {
            let newer = Message::news(vec![newer.clone()], Vec::new());
            self.out.send(link.id, newer);
        }
        self.peers.revive(link, &record, &mut self.out);
        if link.purpose != Purpose::Inbound {
            self.bootstrap.forget(&link.peer);
        }
        if link.purpose == Purpose::Vetting {
            self.peers.vetting_answered(&link.peer, &mut self.out);
        }
        let outcome = self.offer(&record, arrival);
        if outcome.changed_memory() && self.dissemination.keeps_full_view() {
            self.dissemination.pass_on(&record, link.id, &mut self.out);
        } else if link.purpose == Purpose::Inbound
            && arrival == Arrival::Greeted
            && outcome.is_sighting()
        {
            self.report_heard(link.peer, vec![record]);
        }
        if matches!(
            link.purpose,
            Purpose::Probe | Purpose::DialBack | Purpose::Vetting
        ) {
            self.prune_links();
        }
    }

    /// Lets in those who called while the seeds were being asked.
    pub(super) fn admit_waiting_callers(&mut self) {
        for link in Vec::from_iter(self.links.established()) {
            if let Some(record) = self.links.greeting(link.id).cloned()
                && self.peers.has_room_for_all()
            {
                self.on_news(link.id, &record, Arrival::Greeted);
            }
        }
    }

    fn on_checkup(&mut self, link: &LinkInfo, dial_back: bool) {
        if !dial_back {
            return self.checkup.tell_time(link.id, &mut self.out);
        }
        let (peer, greeting) = (&link.peer, self.links.greeting(link.id));
        let known = [self.peers.held(peer), self.peers.tombstone(peer), greeting];
        if let Some(latest) = known.into_iter().flatten().max_by_key(|it| it.sequence()) {
            let addresses = self.peers.dialable(latest);
            self.checkup.dial_back(link, addresses, &mut self.out);
        }
    }
}

/// Exchanges.
impl Node {
    fn digests(&mut self) -> Digests {
        let has_full_view = self.dissemination.keeps_full_view();
        Digests {
            members: if has_full_view {
                self.peers.digest()
            } else {
                0
            },
            revocations: self.trust.digest(),
        }
    }

    fn on_ping(&mut self, link: &LinkInfo) {
        let own = self.digests();
        let pong = Message::Pong {
            members: own.members,
            revocations: own.revocations,
        };
        self.out.send(link.id, pong);
    }

    fn on_pong(&mut self, link: &LinkInfo, members: u64, revocations: u64) {
        // A catch-up is costly, so a caller cannot ask for one with a pong that no ping went before.
        let is_asked_for = link.purpose != Purpose::Inbound || self.detector.is_probing(&link.peer);
        if !is_asked_for || !self.bootstrap.has_joined() {
            return;
        }
        let partner = Digests {
            members,
            revocations,
        };
        let own = self.digests();
        if let Some(count) = (self.dissemination).compare(link.id, own, partner, &mut self.out) {
            // That includes the partner, or a node with few partners would seem never to hear of them.
            let records = self.peers.draw_records(count, self.id());
            self.out.counters.exchanges += 1;
            self.hear_reply(link, records, Arrival::Replied);
        }
    }

    fn on_pull(&mut self, link: &LinkInfo, count: usize) {
        let mut records = self.peers.draw_records(count.min(MAX_ITEMS), link.peer);
        records.truncate(fit_in_message(&records));
        self.send_sample(link.id, records, Vec::new(), false);
    }

    fn on_list(&mut self, link: &LinkInfo, count: usize) {
        let live = self.peers.list_ids(count.min(MAX_SHORT_IDS));
        let absent = self.peers.list_absent(&self.out);
        self.out.send(link.id, Message::ids(live, absent));
    }

    fn on_ids(&mut self, link: &LinkInfo, mut live: Vec<u64>, absent: &[u64]) {
        let Some((count, records)) = self.dissemination.take_list(link.id) else {
            return self.out.refuse(Refusal::Unsolicited);
        };
        self.drop_excess(&mut live, count);
        self.links.replied(link.id);
        self.out.counters.exchanges += 1;
        let Listing { heard, mut wanted } = self.peers.hear_ids(&live, &mut self.out);
        if !heard.is_empty() {
            let (relay, ids) = (link.peer, heard);
            self.out.effect(Effect::HeardIds { relay, ids });
        }
        wanted.truncate(records);
        self.dissemination.fetch(link, wanted, count, &mut self.out);
        if let Some(peer) = self.peers.first_served_among(absent) {
            self.check_report(link, peer, true);
        }
    }

    fn on_fetch(&mut self, link: &LinkInfo, ids: Vec<u64>) {
        let mut records = self.peers.fetch(ids);
        records.truncate(fit_in_message(&records));
        self.send_sample(link.id, records, Vec::new(), false);
    }

    fn drop_excess<T>(&mut self, items: &mut Vec<T>, asked: usize) {
        let excess = items.len().saturating_sub(asked) as u64;
        self.out.counters.refuse(Refusal::Unsolicited, excess);
        items.truncate(asked);
    }

    fn on_catch_up(&mut self, link: &LinkInfo, mut known: Vec<u64>, count: usize) {
        known.sort_unstable();
        let is_new = |print: u64| known.binary_search(&print).is_err();
        let mut records = match count {
            0 => Vec::new(),
            _ => self.peers.missing(is_new),
        };
        let missing = records.len();
        records.truncate(fit_in_message(&records).min(count));
        let revocations = self.trust.revocations().filter(|&(print, _)| is_new(print));
        let revocations = Vec::from_iter(revocations.map(|(_, it)| it.clone()).take(MAX_ITEMS));
        let more = records.len() < missing || revocations.len() == MAX_ITEMS;
        // First, since a seed's link may close once it has answered.
        let departed = self.peers.departed(|print| !is_new(print));
        self.correct(link.id, &departed);
        self.send_sample(link.id, records, revocations, more);
    }

    fn send_sample(
        &mut self,
        link: LinkId,
        records: Vec<Arc<Record>>,
        revocations: Vec<Revocation>,
        more: bool,
    ) {
        let sample = Message::Sample {
            records,
            revocations,
            more,
            partial: self.dissemination.is_partial(),
        };
        self.out.send(link, sample);
    }

    fn on_sample(
        &mut self,
        link: &LinkInfo,
        mut records: Vec<Arc<Record>>,
        revocations: Vec<Revocation>,
        more: bool,
    ) {
        let Some(request) = self.dissemination.take_request(link.id) else {
            return self.out.refuse(Refusal::Unsolicited);
        };
        let is_seed_sample = link.purpose == Purpose::Seed && self.peers.takes_seed_samples();
        let arrival = match request {
            Request::CatchUp(_) if is_seed_sample => Arrival::Trusted,
            _ => Arrival::Replied,
        };
        self.drop_excess(&mut records, request.records());
        self.links.replied(link.id);
        self.learn_pace_from_seed(link, 2);
        self.out.counters.exchanges += u64::from(!matches!(request, Request::Fetch { .. }));
        let count = records.len();
        self.peers.begin_reply();
        let reply = Reply {
            records: count,
            new_revocations: self.learn_revocations(revocations, Some(link.id)),
            new_records: self.hear_reply(link, records, arrival),
            new_members: self.peers.end_reply(link, count, &mut self.out),
            more,
        };
        if self.links.info(link.id).is_some() {
            let situation = self.exchange_situation();
            (self.dissemination).replied(link, request, reply, situation, &mut self.out);
        }
    }

    /// Gives a reply to the sampler, and returns whether the memory changed.
    fn hear_reply(
        &mut self,
        link: &LinkInfo,
        mut records: Vec<Arc<Record>>,
        arrival: Arrival,
    ) -> bool {
        let (mut learned, mut stale) = (false, Vec::new());
        records.retain(|record| {
            let outcome = self.offer(record, arrival);
            learned |= outcome.changed_memory();
            if outcome == Outcome::Stale {
                stale.push(record.id());
            }
            outcome.is_sighting()
        });
        self.correct(link.id, &stale);
        self.report_heard(link.peer, records);
        learned
    }

    fn report_heard(&mut self, relay: NodeId, records: Vec<Arc<Record>>) {
        if !records.is_empty() {
            self.out.effect(Effect::Heard { relay, records });
        }
    }

    /// Tells a peer that still serves the departed what this node knows of them.
    fn correct(&mut self, link: LinkId, departed: &[NodeId]) {
        let (mut leaves, mut reports) = (Vec::new(), Vec::new());
        let absent = departed.iter().filter_map(|id| self.peers.absent(id));
        for record in absent.take(MAX_CORRECTIONS) {
            match record.has_left() {
                true => leaves.push(record.clone()),
                false => reports.push(Report::first_hand(record)),
            }
        }
        if !leaves.is_empty() || !reports.is_empty() {
            self.out.send(link, Message::news(leaves, reports));
        }
    }
}

/// News.
impl Node {
    fn on_news(&mut self, link: LinkId, record: &Arc<Record>, arrival: Arrival) {
        let outcome = self.offer(record, self.unasked(arrival));
        if outcome.changed_memory() {
            self.dissemination.pass_on(record, link, &mut self.out);
        } else if matches!(outcome, Outcome::NotHeld | Outcome::LeftElsewhere) {
            self.dissemination.carry(record, link, &mut self.out);
        }
    }

    fn on_report(&mut self, link: &LinkInfo, report: Report) {
        let subject = &report.subject;
        if *subject == self.id() {
            self.checkup.reported_silent();
        } else if self.peers.held(subject).is_none() {
            (self.dissemination).carry_report(report, link.id, &mut self.out);
        } else if self.peers.served(subject).is_some()
            && !self.peers.refutes(subject, report.sequence)
            && self.check_report(link, *subject, report.witnessed)
        {
            let witnessed = false;
            let hearsay = Item::Report(Report {
                witnessed,
                ..report
            });
            self.dissemination.spread(hearsay, Some(link.id));
        }
    }

    /// Returns whether to pass the report on.
    fn check_report(&mut self, link: &LinkInfo, subject: NodeId, witnessed: bool) -> bool {
        let standing = match link.purpose {
            Purpose::Gossip | Purpose::Seed => Standing::Partner,
            _ if self.dissemination.keeps_full_view() => Standing::Neighbour,
            _ => Standing::Caller,
        };
        let accusation = Accusation {
            subject,
            sender: link.peer,
            witnessed,
            standing,
        };
        let answered_at = self.peers.answered_at(&subject);
        self.detector.report(accusation, answered_at, &mut self.out)
    }

    /// Returns whether any of them was new.
    pub(super) fn learn_revocations(
        &mut self,
        revocations: Vec<Revocation>,
        came_by: Option<LinkId>,
    ) -> bool {
        let mut learned = false;
        for revocation in revocations {
            match self.trust.revoke(&revocation) {
                Ok(true) => learned = true,
                Ok(false) => continue,
                Err(reason) => {
                    self.out.refuse(reason);
                    continue;
                }
            }
            let id = revocation.node();
            self.dismiss_revoked(id);
            self.peers.revoke(id, &mut self.out);
            (self.dissemination).spread(Item::Revocation(revocation), came_by);
            self.out.notify(Notice::Revocation(id));
        }
        learned
    }

    /// Closes the links to a revoked key, after showing it the proof so that its operator knows.
    pub(super) fn dismiss_revoked(&mut self, id: NodeId) {
        for link in self.links.established().filter(|link| link.peer == id) {
            let proof = Message::News {
                records: Vec::new(),
                revocations: self.trust.proof(&id).cloned().collect(),
                reports: Vec::new(),
            };
            self.out.send(link.id, proof);
        }
        (self.links).disconnect(id, CloseReason::Revoked, &mut self.out);
    }
}
