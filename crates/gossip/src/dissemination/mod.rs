//! Dissemination: how records travel, by exchanges and as news.
//!
//! Everything that a node does differently in a whole and in a sampled cluster is chosen here, from
//! the [`Coverage`] that the peer table reports.
//!
//! - **Whole.** It has nothing to learn while its partner's digest equals its own, so it sends only
//!   pings, and catches up when they differ. It watches its successor in the ring of ids, so that
//!   every node has one watcher.
//! - **Sampled.** It asks one new partner after another for short ids, and fetches only the records
//!   that it needs. That also probes each member every few rounds, so there is no ring.

mod news;
mod pace;
mod relay;
mod requests;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::limits::MAX_RECORD_BYTES;
use peerlot_identity::{NodeId, Record};
use peerlot_sampler::Strategy;
use rand::Rng;
use rand::rngs::StdRng;

use crate::event::{Coverage, Event, LinkInfo, Outbox, Purpose};
use crate::limits::{
    MAX_ITEMS, MAX_RECORD_BYTES_PER_MESSAGE, MAX_SHORT_IDS, SETTLED_ROUNDS, SILENT_LINK_ROUNDS,
    SWEEP_ROUNDS,
};
use crate::{Config, LinkId, Message, Report};
pub(crate) use news::Item;
use news::NewsQueue;
use pace::{Pace, missing_links};
use relay::Relay;
pub(crate) use requests::Request;
use requests::Requests;

/// Rounds between a quiet node's exchanges. Each gossip link then stays open through a NAT.
const EXCHANGE_ROUNDS: u64 = 8;
/// The records in a full page, if each is as large as can be.
const MIN_PAGE_RECORDS: usize = MAX_RECORD_BYTES_PER_MESSAGE / MAX_RECORD_BYTES;
/// The part of a round for which news is gathered. A sampled cluster always has some, and so
/// gathers for longer.
const WHOLE_FLUSHES_PER_ROUND: u32 = 10;
const SAMPLED_FLUSHES_PER_ROUND: u32 = 2;

pub(crate) struct Dissemination {
    interval: Duration,
    memory: usize,
    batch: usize,
    /// Short ids in a list. Only the default sampler can tell from those which records it wants.
    listed_ids: Option<usize>,
    rng: StdRng,
    pace: Pace,
    requests: Requests,
    relay: Relay,
    news: NewsQueue,
}

/// What dissemination needs to know of the rest of the node.
#[derive(Clone, Copy, Default)]
pub(crate) struct Situation {
    /// Links and dials to random peers.
    pub gossip_links: usize,
    pub live_peers: usize,
    pub mass_join: bool,
    pub overloaded: bool,
    /// Whether the next new id would be admitted outright.
    pub room_for_all: bool,
    /// Whether a seed's whole sample is of use, and whether the node is serving such samples.
    pub takes_seed_samples: bool,
    pub borrowing: bool,
}

/// A node's digests of its live records and of its revocations. Zero stands for none.
#[derive(Clone, Copy)]
pub(crate) struct Digests {
    pub members: u64,
    pub revocations: u64,
}

/// What came of a reply.
#[derive(Clone, Copy)]
pub(crate) struct Reply {
    pub records: usize,
    /// Whether they changed the memory, and how many were of members that were not known.
    pub new_records: bool,
    pub new_members: usize,
    pub new_revocations: bool,
    /// Whether its sender says that there is more.
    pub more: bool,
}

/// Whole or sampled.
impl Dissemination {
    pub fn new(config: &Config, mut rng: StdRng) -> Self {
        Self {
            interval: config.interval,
            batch: config.sampler.batch.min(MAX_ITEMS),
            memory: config.sampler.memory,
            listed_ids: (config.sampler.strategy == Strategy::Default).then(|| config.listed_ids()),
            pace: Pace::WHOLE,
            requests: Requests::default(),
            relay: Relay::new(config.interval, rng.next_u64()),
            news: NewsQueue::default(),
            rng,
        }
    }

    pub fn follow(&mut self, coverage: Coverage, round: u64) {
        self.pace = match coverage {
            Coverage::Whole => Pace::WHOLE,
            Coverage::Sampled => Pace::sampled(round),
        };
    }

    /// How long a link may be silent before its peer is probed. A sampled node's links are short-lived.
    pub fn longest_silence(&self) -> Option<Duration> {
        (self.keeps_full_view()).then(|| self.interval * SILENT_LINK_ROUNDS)
    }

    /// Whether the node tells others that it holds only a sample.
    pub fn is_partial(&self) -> bool {
        matches!(self.pace, Pace::Sampled(_))
    }

    /// Whether the node probes its successor every round, and compares digests of records.
    pub fn keeps_full_view(&self) -> bool {
        matches!(self.pace, Pace::Whole { .. })
    }

    /// Whether a record that is merely refreshed is flooded. In a sampled cluster, exchanges carry
    /// it around long before the old one expires.
    pub fn floods_refreshes(&self) -> bool {
        matches!(self.pace, Pace::Whole { .. })
    }
}

/// Exchanges.
impl Dissemination {
    /// `missed_reports` says that a death may have gone unheard.
    pub fn round(&mut self, situation: Situation, missed_reports: bool, out: &mut Outbox) {
        let round = out.counters.rounds;
        if round.is_multiple_of(SWEEP_ROUNDS) {
            self.relay.sweep(out.elapsed());
        }
        if missed_reports {
            self.pace.missed_report(round);
        }
        let partners = match self.listed_ids {
            None if self.is_partial() => 1,
            _ => self.pace.partners(round, situation, &mut self.rng),
        };
        (0..partners).for_each(|_| out.emit(Event::NewPartner));
        // A sampled node learns from it only whether there are revocations to fetch.
        if round.is_multiple_of(EXCHANGE_ROUNDS) && !situation.mass_join {
            out.emit(Event::Exchange);
        }
    }

    /// A seed or lost peer has sent its records. Returns whether a newcomer should flood its own,
    /// which makes it known, and stops holders of an older one dialling its old address.
    pub fn synced(&self, situation: Situation, out: &mut Outbox) -> bool {
        if self.keeps_full_view() {
            (0..missing_links(situation)).for_each(|_| out.emit(Event::NewPartner));
        }
        self.is_partial()
    }

    /// Notes an admission, after which the node serves `live` peers.
    pub fn note_admission(&mut self, peer: NodeId, just_signed: bool, live: usize) {
        self.pace.admitted(peer, just_signed, live, &mut self.rng);
    }

    /// A peer has failed a probe without ever having answered, and nobody had reported it.
    pub fn admitted_the_dead(&mut self, round: u64) {
        self.pace.admitted_the_dead(round);
    }

    /// An admitted peer that `is_untried` still.
    pub fn next_untried(&mut self, is_untried: impl Fn(&NodeId) -> bool) -> Option<NodeId> {
        self.pace.next_untried(is_untried, &mut self.rng)
    }

    /// The new partner has a link already. Returns whether that counts as an exchange.
    pub fn reuse_link(&mut self, link: LinkId, out: &mut Outbox) -> bool {
        if self.is_partial() {
            self.pull(link, out);
        }
        self.is_partial()
    }

    /// Says what a link that this node dialled is for.
    pub fn connected(&mut self, link: &LinkInfo, situation: Situation, out: &mut Outbox) {
        let takes_sample = link.purpose == Purpose::Seed && situation.takes_seed_samples;
        match link.purpose {
            Purpose::Seed | Purpose::LostPeer if self.keeps_full_view() || takes_sample => {
                let (link, count) = (link.id, self.whole_sample().min(MAX_ITEMS));
                out.emit(Event::CatchUp { link, count });
            }
            Purpose::Gossip if self.keeps_full_view() => out.send(link.id, Message::Ping),
            Purpose::Seed | Purpose::LostPeer | Purpose::Gossip => self.pull(link.id, out),
            _ => {}
        }
    }

    /// A full memory, and its owner. No seed may send more, or it would outweigh the others.
    fn whole_sample(&self) -> usize {
        self.memory + 1
    }

    fn pull(&mut self, link: LinkId, out: &mut Outbox) {
        let Some(mut ids) = self.listed_ids else {
            let (request, count) = (Request::Pull(self.batch), self.batch as u32);
            return self.request(link, request, Message::Pull { count }, out);
        };
        let mut records = (self.batch * SETTLED_ROUNDS as usize).min(MAX_ITEMS);
        if self.pace.is_eager(out.counters.rounds) {
            (ids, records) = (self.memory.clamp(1, MAX_SHORT_IDS), MAX_ITEMS);
        }
        records = records.min(ids);
        let message = Message::list(ids as u32, records as u32);
        self.request(link, Request::List { ids, records }, message, out);
    }

    /// The request that `Ids` on this link answer, as its numbers of ids and of records.
    pub fn take_list(&mut self, link: LinkId) -> Option<(usize, usize)> {
        let is_list = |open| matches!(open, Request::List { .. });
        match self.requests.take(link, is_list)? {
            Request::List { ids, records } => Some((ids, records)),
            _ => None,
        }
    }

    /// Asks for the `wanted` records of a list of `listed` ids, or ends the exchange.
    pub fn fetch(&mut self, link: &LinkInfo, wanted: Vec<u64>, listed: usize, out: &mut Outbox) {
        if !wanted.is_empty() {
            let records = wanted.len();
            let request = Request::Fetch { records, listed };
            self.request(link.id, request, Message::fetch(wanted), out);
        } else if link.purpose.is_join() {
            let (link, behind) = (link.id, false);
            out.emit(Event::Synced { link, behind });
        }
    }

    /// Asks for what is not among the `known` fingerprints.
    pub fn catch_up(&mut self, link: LinkId, count: usize, known: Vec<u64>, out: &mut Outbox) {
        let request = Request::CatchUp(count);
        let count = count as u32;
        self.request(link, request, Message::CatchUp { known, count }, out);
    }

    fn request(&mut self, link: LinkId, request: Request, message: Message, out: &mut Outbox) {
        if self.requests.open(link, request) {
            out.emit(Event::AwaitReply(link));
            out.send(link, message);
        }
    }

    /// The next pong on this link is this round's exchange.
    pub fn await_digest(&mut self, link: LinkId) {
        self.requests.open(link, Request::Digest);
    }

    /// Catches up if the partner has something else. If it has the same, returns the number of
    /// records that its reply would have had: they can be drawn here.
    pub fn compare(
        &mut self,
        link: LinkId,
        own: Digests,
        partner: Digests,
        out: &mut Outbox,
    ) -> Option<usize> {
        let lacks_members = own.members != 0 && partner.members != own.members;
        let lacks_revocations = partner.revocations != 0 && partner.revocations != own.revocations;
        let exchange = self.requests.take(link, |open| open == Request::Digest);
        if !lacks_members && !lacks_revocations {
            return exchange.filter(|_| own.members != 0).map(|_| self.batch);
        }
        if self.requests.may_catch_up(link, out.elapsed()) {
            let count = if lacks_members { MAX_ITEMS } else { 0 };
            out.emit(Event::CatchUp { link, count });
        }
        None
    }

    /// The request that a `Sample` on this link answers, if there is one.
    pub fn take_request(&mut self, link: LinkId) -> Option<Request> {
        self.requests.take(link, |open| open != Request::Digest)
    }

    /// Asks for the next page, or ends the exchange.
    pub fn replied(
        &mut self,
        link: &LinkInfo,
        request: Request,
        reply: Reply,
        situation: Situation,
        out: &mut Outbox,
    ) {
        let (round, mut behind) = (out.counters.rounds, false);
        match request {
            Request::CatchUp(count) => {
                let learned = reply.new_records || reply.new_revocations;
                (self.requests).caught_up(link.id, learned, out.elapsed(), self.interval);
                let page = (reply.records, reply.new_members);
                let (received, new_members) = self.requests.add_page(link.id, page.0, page.1);
                let room = match link.purpose {
                    _ if situation.room_for_all => count,
                    Purpose::Seed if situation.takes_seed_samples => {
                        self.whole_sample().saturating_sub(received).min(count)
                    }
                    _ => 0,
                };
                // A request is as large as a page, so a liar must send a whole one to get another.
                let is_whole_page = reply.records >= count.min(MIN_PAGE_RECORDS);
                if reply.more && ((learned && room > 0 && is_whole_page) || reply.new_revocations) {
                    let (link, count) = (link.id, room);
                    return out.emit(Event::CatchUp { link, count });
                }
                behind = self.keeps_full_view() && new_members > 0;
                if self.keeps_full_view() && !situation.takes_seed_samples {
                    self.pace.learned(round, reply.new_members, count);
                }
            }
            Request::Fetch { listed: asked, .. } | Request::List { records: asked, .. } => {
                self.pace.learned(round, reply.new_members, asked);
            }
            Request::Pull(_) | Request::Digest => {}
        }
        if link.purpose.is_join() {
            let link = link.id;
            out.emit(Event::Synced { link, behind });
        }
    }

    pub fn link_ended(&mut self, link: LinkId) {
        self.requests.forget(link);
    }
}

/// News.
impl Dissemination {
    /// Floods something on every link but the one it `came_by`.
    pub fn spread(&mut self, item: Item, came_by: Option<LinkId>) {
        self.news.push(item, came_by);
    }

    /// Floods a record that changed the memory, within its signer's allowance.
    pub fn pass_on(&mut self, record: &Arc<Record>, came_by: LinkId, out: &mut Outbox) {
        if self.relay.passes_on(record, out) {
            self.spread(Item::Record(record.clone()), Some(came_by));
        }
    }

    /// Floods a record for those who may hold its owner.
    pub fn carry(&mut self, record: &Arc<Record>, came_by: LinkId, out: &mut Outbox) {
        if self.is_partial() && self.relay.carries(record, out) {
            self.spread(Item::Record(record.clone()), Some(came_by));
        }
    }

    /// The same for a report, which becomes hearsay.
    pub fn carry_report(&mut self, mut report: Report, came_by: LinkId, out: &mut Outbox) {
        if !self.is_partial() || self.relay.has_carried(&report, out.elapsed()) {
            return;
        }
        report.witnessed = false;
        match self.relay.carries_report(&report, out) {
            true => self.spread(Item::Report(report), Some(came_by)),
            false => self.pace.missed_report(out.counters.rounds),
        }
    }

    /// Whether news of a return may not get here.
    pub fn may_miss_returns(&self, now: Duration) -> bool {
        self.relay.is_crowded(now)
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.news.next_deadline()
    }

    /// Call this when [`next_deadline`](Self::next_deadline) has come.
    pub fn flush(&mut self, links: impl Iterator<Item = LinkId>, out: &mut Outbox) {
        let flushes = match self.pace {
            Pace::Whole { .. } => WHOLE_FLUSHES_PER_ROUND,
            Pace::Sampled(_) => SAMPLED_FLUSHES_PER_ROUND,
        };
        self.news.flush(links, self.interval / flushes, out);
    }

    pub fn entries(&self) -> usize {
        self.news.len() + self.relay.entries()
    }
}
