//! Dissemination: how records travel, by exchanges and as news.
//!
//! Everything that a node does differently in a whole and in a sampled cluster is chosen here, from
//! the [`Coverage`] that the peer table reports.
//!
//! - **Whole.** It has nothing to learn while its partner's digest equals its own, so it sends only
//!   pings, and catches up when they differ. It watches its successor in the ring of ids, so that
//!   every node has one watcher.
//! - **Sampled.** It pulls a batch from a new partner every round. That also probes each member
//!   about every round, so there is no ring.

mod news;
mod relay;
mod requests;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{NodeId, Record};
use rand::rngs::StdRng;
use rand::{Rng, RngExt};

use crate::event::{Coverage, Event, LinkInfo, Outbox, Purpose};
use crate::limits::{GOSSIP_LINKS, MAX_INBOUND_LINKS, MAX_ITEMS, SWEEP_ROUNDS};
use crate::{Config, LinkId, Message, Report};
pub(crate) use news::Item;
use news::NewsQueue;
use relay::Relay;
pub(crate) use requests::Request;
use requests::Requests;

/// Admitted peers that wait to be the next partner; more are left to chance.
const MAX_UNTRIED: usize = 4;
/// Rounds between a quiet node's exchanges. Each gossip link then stays open through a NAT.
const EXCHANGE_ROUNDS: u64 = 8;
/// Mean rounds between a quiet node's changes of partner, each of which costs a handshake.
const ROTATION_ROUNDS: u32 = 240;
/// The part of a round for which news is gathered. A sampled cluster always has some, and so
/// gathers for longer.
const WHOLE_FLUSHES_PER_ROUND: u32 = 10;
const SAMPLED_FLUSHES_PER_ROUND: u32 = 2;

pub(crate) struct Dissemination {
    interval: Duration,
    batch: usize,
    rng: StdRng,
    pace: Pace,
    requests: Requests,
    relay: Relay,
    news: NewsQueue,
}

enum Pace {
    Whole,
    /// Each admitted peer is tried first, so that a replayed record of a dead one is not served for
    /// long. Admissions are fair, so such a partner is as fair as a drawn one.
    Sampled {
        untried: VecDeque<NodeId>,
    },
}

/// What dissemination needs to know of the rest of the node.
#[derive(Clone, Copy, Default)]
pub(crate) struct Situation {
    /// Links and dials to random peers.
    pub gossip_links: usize,
    pub live_peers: usize,
    pub mass_join: bool,
    /// Whether the next new id would be admitted outright.
    pub room_for_all: bool,
    /// Whether the memory has no free slot, or over a quarter of them.
    pub full: bool,
    pub depleted: bool,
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
    pub new_records: bool,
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
            pace: Pace::Whole,
            requests: Requests::default(),
            relay: Relay::new(config.interval, rng.next_u64()),
            news: NewsQueue::default(),
            rng,
        }
    }

    pub fn follow(&mut self, coverage: Coverage) {
        self.pace = match coverage {
            Coverage::Whole => Pace::Whole,
            Coverage::Sampled => Pace::Sampled {
                untried: VecDeque::new(),
            },
        };
    }

    /// Whether the node tells others that it holds only a sample.
    pub fn is_partial(&self) -> bool {
        matches!(self.pace, Pace::Sampled { .. })
    }

    /// Whether the node probes its successor every round, and compares digests of records.
    pub fn keeps_full_view(&self) -> bool {
        matches!(self.pace, Pace::Whole)
    }

    /// Whether a record that is merely refreshed is flooded. In a sampled cluster, exchanges carry
    /// it around long before the old one expires.
    pub fn floods_refreshes(&self) -> bool {
        matches!(self.pace, Pace::Whole)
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
        if self.is_partial() || missed_reports || self.rng.random_ratio(1, ROTATION_ROUNDS) {
            out.emit(Event::NewPartner);
        } else {
            self.fill_gossip_links(situation, out);
        }
        // A sampled node learns from it only whether there are revocations to fetch.
        if round.is_multiple_of(EXCHANGE_ROUNDS) && !situation.mass_join {
            out.emit(Event::Exchange);
        }
    }

    fn fill_gossip_links(&self, situation: Situation, out: &mut Outbox) {
        // One link to the seed brings all the news, until the seed runs out of room for links.
        let seed_has_room = situation.live_peers < MAX_INBOUND_LINKS / 2;
        let wanted = match situation.mass_join && seed_has_room {
            true => 1,
            false => GOSSIP_LINKS,
        };
        (situation.gossip_links..wanted).for_each(|_| out.emit(Event::NewPartner));
    }

    /// A seed or lost peer has sent its records. Returns whether to flood the node's own record,
    /// which makes a newcomer known, and stops holders of an older one dialling its old address.
    pub fn synced(&self, situation: Situation, out: &mut Outbox) -> bool {
        if self.keeps_full_view() {
            self.fill_gossip_links(situation, out);
        }
        self.is_partial()
    }

    pub fn note_admission(&mut self, peer: NodeId, just_signed: bool) {
        // One that has just signed is hardly dead, and all who admit it would dial it at once.
        if let Pace::Sampled { untried } = &mut self.pace
            && !just_signed
        {
            if untried.len() == MAX_UNTRIED {
                untried.pop_front();
            }
            untried.push_back(peer);
        }
    }

    /// The next admitted peer that `is_untried` still.
    pub fn next_untried(&mut self, is_untried: impl Fn(&NodeId) -> bool) -> Option<NodeId> {
        let Pace::Sampled { untried } = &mut self.pace else {
            return None;
        };
        std::iter::from_fn(|| untried.pop_front()).find(is_untried)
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
        let takes_sample = link.purpose == Purpose::Seed && situation.depleted;
        match link.purpose {
            Purpose::Seed | Purpose::LostPeer if situation.room_for_all || takes_sample => {
                let (link, count) = (link.id, MAX_ITEMS);
                out.emit(Event::CatchUp { link, count });
            }
            Purpose::Gossip if self.keeps_full_view() => out.send(link.id, Message::Ping),
            Purpose::Seed | Purpose::LostPeer | Purpose::Gossip => self.pull(link.id, out),
            _ => {}
        }
    }

    fn pull(&mut self, link: LinkId, out: &mut Outbox) {
        let count = self.batch as u32;
        self.request(
            link,
            Request::Pull(self.batch),
            Message::Pull { count },
            out,
        );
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
        let learned = reply.new_records || reply.new_revocations;
        if let Request::CatchUp(count) = request {
            self.requests
                .caught_up(link.id, learned, out.elapsed(), self.interval);
            let from_seed = link.purpose == Purpose::Seed;
            let has_room = situation.room_for_all || (from_seed && !situation.full);
            if reply.more && learned && (has_room || reply.new_revocations) {
                let (link, count) = (link.id, if has_room { count } else { 0 });
                return out.emit(Event::CatchUp { link, count });
            }
        }
        if link.purpose.is_join() {
            out.emit(Event::Synced(link.id));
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

    /// Floods a record for those who may hold its owner, and says whether it did.
    pub fn carry(&mut self, record: &Arc<Record>, came_by: LinkId, out: &mut Outbox) -> bool {
        let carried = self.is_partial() && self.relay.carries(record, out);
        if carried {
            self.spread(Item::Record(record.clone()), Some(came_by));
        }
        carried
    }

    /// The same for a report, which becomes hearsay.
    pub fn carry_report(&mut self, mut report: Report, came_by: LinkId, out: &mut Outbox) {
        report.witnessed = false;
        if self.is_partial() && self.relay.carries_report(&report, out) {
            self.spread(Item::Report(report), Some(came_by));
        }
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.news.next_deadline()
    }

    /// Call this when [`next_deadline`](Self::next_deadline) has come.
    pub fn flush(&mut self, links: impl Iterator<Item = LinkId>, out: &mut Outbox) {
        let flushes = match self.pace {
            Pace::Whole => WHOLE_FLUSHES_PER_ROUND,
            Pace::Sampled { .. } => SAMPLED_FLUSHES_PER_ROUND,
        };
        self.news.flush(links, self.interval / flushes, out);
    }

    pub fn entries(&self) -> usize {
        self.news.len() + self.relay.entries()
    }
}
