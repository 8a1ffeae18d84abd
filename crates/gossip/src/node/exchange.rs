//! How ids travel: pulls, and catching up.
//!
//! A node that holds a sample pulls a batch from a new partner every round. One that holds the whole
//! cluster has nothing to learn while its partner's digest equals its own, so it sends only pings.
//! No message names an id without its record, so a liar cannot be counted on credit.

use std::collections::VecDeque;
use std::sync::Arc;

use peerlot_identity::{NodeId, Record, Revocation, fingerprint};
use rand::RngExt;
use rand::seq::{SliceRandom, index};

use super::Node;
use super::linking::GOSSIP_LINKS;
use super::members::{Arrival, Fate};
use super::news::fit_in_message;
use super::timeouts::Patience;
use crate::limits::{MAX_INBOUND_LINKS, MAX_ITEMS};
use crate::links::{Link, Purpose, Request};
use crate::{Effect, Farewell, LinkId, Message, Refusal};

/// The partner is the longest unheard of this many, which finds the dead in half the time.
const PARTNER_CANDIDATES: usize = 4;
/// Admitted peers that wait to be the next partner; more are left to chance.
const UNTRIED_LIMIT: usize = 4;
/// Rounds between a quiet node's exchanges. Each gossip link then stays open through a NAT.
const QUIET_EXCHANGE_ROUNDS: u64 = 8;
/// Mean rounds between a quiet node's changes of partner, each of which costs a handshake.
const QUIET_ROTATION_ROUNDS: u32 = 240;
/// A link whose catch-ups bring nothing waits up to 2 to the power of this many rounds.
const MAX_CATCH_UP_BACKOFF: u32 = 5;

#[derive(Default)]
pub(super) struct Exchange {
    untried: VecDeque<NodeId>,
}

impl Exchange {
    pub fn note_admission(&mut self, id: NodeId) {
        if self.untried.len() == UNTRIED_LIMIT {
            self.untried.pop_front();
        }
        self.untried.push_back(id);
    }
}

/// A digest of a set of fingerprints, which is zero only for the empty set.
pub(super) fn digest(mut fingerprints: Vec<u64>) -> u64 {
    if fingerprints.is_empty() {
        return 0;
    }
    fingerprints.sort_unstable();
    let bytes: Vec<u8> = fingerprints
        .iter()
        .flat_map(|print| print.to_be_bytes())
        .collect();
    fingerprint(&bytes).max(1)
}

impl Node {
    /// This round's exchange.
    pub(super) fn gossip(&mut self) {
        if !self.members.sampler.holds_everyone() {
            // The answer shows whether there are revocations to fetch.
            if self.counters.rounds.is_multiple_of(QUIET_EXCHANGE_ROUNDS)
                && let Some(link) = self
                    .links
                    .select(|link| link.purpose == Purpose::Gossip && link.is_up())
                    .pop()
            {
                self.send(link, Message::Ping);
            }
            self.open_gossip_link();
            return;
        }
        self.exchange.untried.clear();
        // While reports are being turned away, a true one may be among them.
        if self.reports.take_starved() || self.rng.random_ratio(1, QUIET_ROTATION_ROUNDS) {
            self.open_gossip_link();
        }
        self.fill_gossip_links();
        if self.counters.rounds.is_multiple_of(QUIET_EXCHANGE_ROUNDS) && !self.load.is_rush() {
            let kept = self
                .links
                .iter_mut()
                .filter(|link| link.purpose == Purpose::Gossip && link.is_up());
            if let Some(link) = kept.min_by_key(|link| link.last_heard) {
                link.exchanging = true;
                let (id, peer) = (link.id, link.peer);
                if !peer.is_some_and(|peer| self.probe(peer, Patience::Routine, Purpose::Gossip)) {
                    self.close(id, Farewell::Done);
                }
            } else {
                self.exchange_with_successor();
            }
        }
    }

    /// In a tiny cluster every peer has a link already, so none is opened just for gossip.
    fn exchange_with_successor(&mut self) {
        let successor = self.successor();
        let link = successor.and_then(|id| self.links.to(self.held_record(&id)?));
        if let Some(link) = link.and_then(|link| self.links.get_mut(link)) {
            link.exchanging = true;
        }
    }

    pub(super) fn fill_gossip_links(&mut self) {
        let kept = self.links.count(|link| link.purpose == Purpose::Gossip);
        // One link to the seed brings all the news, until the seed runs out of room for links.
        let seed_has_room = self.members.live_count() < MAX_INBOUND_LINKS / 2;
        let wanted = if self.load.is_rush() && seed_has_room {
            1
        } else {
            GOSSIP_LINKS
        };
        for _ in kept..wanted {
            self.open_gossip_link();
        }
    }

    fn open_gossip_link(&mut self) {
        let Some(partner) = self.choose_partner() else {
            return;
        };
        match self
            .held_record(&partner)
            .and_then(|record| self.links.to(record))
        {
            Some(link) if !self.members.sampler.holds_everyone() => self.pull(link),
            Some(_) => return,
            None => {}
        }
        self.probe(partner, Patience::Routine, Purpose::Gossip);
    }

    fn choose_partner(&mut self) -> Option<NodeId> {
        let memory = self.members.sampler.memory();
        // Trying each admitted peer first keeps a replayed record of a dead one from being served
        // for long. Admissions are fair, so such a partner is as fair as a drawn one.
        while let Some(id) = self.exchange.untried.pop_front() {
            if memory
                .get(&id)
                .is_some_and(|held| held.answered_at.is_none() && held.withheld_since.is_none())
            {
                return Some(id);
            }
        }
        (0..PARTNER_CANDIDATES)
            .filter_map(|_| memory.draw(&mut self.rng))
            .filter(|(_, held)| held.withheld_since.is_none())
            .min_by_key(|(_, held)| held.answered_at)
            .map(|(&id, _)| id)
    }

    /// Says what a link that this node dialled is for.
    pub(super) fn begin_exchange(&mut self, link: LinkId, purpose: Purpose) {
        let sampler = &self.members.sampler;
        let to_seed = self.links.get(link).is_some_and(Link::is_joining_seed);
        match purpose {
            Purpose::Join if sampler.wants_every_id() || (to_seed && sampler.is_depleted()) => {
                self.catch_up(link, MAX_ITEMS)
            }
            Purpose::Join => self.pull(link),
            Purpose::Gossip if sampler.holds_everyone() => self.send(link, Message::Ping),
            Purpose::Gossip => self.pull(link),
            Purpose::Inbound | Purpose::Probe | Purpose::Twin => {}
        }
    }

    fn pull(&mut self, link: LinkId) {
        let count = self.config.sampler.batch.min(MAX_ITEMS);
        self.request(
            link,
            Request {
                count,
                catch_up: false,
            },
            Message::Pull {
                count: count as u32,
            },
        );
    }

    fn catch_up(&mut self, link: LinkId, count: usize) {
        let mut known: Vec<u64> = self.revocations.fingerprints().collect();
        if count > 0 {
            known.extend(
                self.peers()
                    .chain([&self.own.record])
                    .map(|record| record.fingerprint()),
            );
        }
        self.request(
            link,
            Request {
                count,
                catch_up: true,
            },
            Message::CatchUp {
                known,
                count: count as u32,
            },
        );
    }

    fn request(&mut self, link: LinkId, request: Request, message: Message) {
        let deadline = self.now.elapsed + self.allowance(Patience::Routine);
        if let Some(entry) = self
            .links
            .get_mut(link)
            .filter(|entry| entry.request.is_none())
        {
            (entry.request, entry.deadline) = (Some(request), Some(deadline));
            self.send(link, message);
        }
    }

    pub(super) fn on_ping(&mut self, link: LinkId) {
        let pong = Message::Pong {
            members: self.members_digest(),
            revocations: self.revocations.digest(),
        };
        self.send(link, pong);
    }

    pub(super) fn on_pong(&mut self, link: LinkId, peer: NodeId, members: u64, revocations: u64) {
        let own_members = self.members_digest();
        let lacks_members = own_members != 0 && members != own_members;
        let lacks_revocations = revocations != 0 && revocations != self.revocations.digest();
        let first_join = self.joining.is_first_join();
        let Some(entry) = self.links.get_mut(link) else {
            return;
        };
        let exchanging = std::mem::take(&mut entry.exchanging);
        if lacks_members || lacks_revocations {
            if self.now.elapsed >= entry.next_catch_up && !first_join {
                self.catch_up(link, if lacks_members { MAX_ITEMS } else { 0 });
            }
        } else if exchanging && own_members != 0 {
            // The partner holds what this node holds, so its reply can be drawn here. That
            // includes the partner, or a node with few partners would seem never to hear of them.
            let records = self.random_records(self.config.sampler.batch, self.id());
            self.hear_reply(link, peer, records, Arrival::Counted);
        }
    }

    pub(super) fn on_pull(&mut self, link: LinkId, peer: NodeId, count: usize) {
        let mut records = self.random_records(count.min(MAX_ITEMS), peer);
        records.truncate(fit_in_message(&records));
        self.send(
            link,
            Message::Sample {
                records,
                revocations: Vec::new(),
                more: false,
                partial: !self.members.sampler.holds_everyone(),
            },
        );
    }

    fn random_records(&mut self, count: usize, except: NodeId) -> Vec<Arc<Record>> {
        let memory = self.members.sampler.memory();
        let drawn = index::sample(&mut self.rng, memory.len(), (count + 1).min(memory.len()));
        let mut records = Vec::with_capacity(count);
        records.extend(
            drawn
                .into_iter()
                .filter_map(|position| memory.get_index(position))
                .filter(|&(&id, held)| id != except && held.withheld_since.is_none())
                .map(|(_, held)| held.record.clone())
                .take(count),
        );
        records
    }

    pub(super) fn on_catch_up(&mut self, link: LinkId, mut known: Vec<u64>, count: usize) {
        known.sort_unstable();
        let is_new = |print: u64| known.binary_search(&print).is_err();
        let mut records = Vec::new();
        if count > 0 {
            let held = self.peers().chain([&self.own.record]);
            records.extend(held.filter(|record| is_new(record.fingerprint())).cloned());
        }
        // Whatever part the asker has room for is then a fair one.
        records.shuffle(&mut self.rng);
        let missing = records.len();
        records.truncate(fit_in_message(&records).min(count));
        let revocations = self.revocations.missing(is_new, MAX_ITEMS);
        let more = records.len() < missing || revocations.len() == MAX_ITEMS;
        self.send(
            link,
            Message::Sample {
                records,
                revocations,
                more,
                partial: !self.members.sampler.holds_everyone(),
            },
        );
    }

    pub(super) fn on_sample(
        &mut self,
        link: LinkId,
        peer: NodeId,
        mut records: Vec<Arc<Record>>,
        revocations: Vec<Revocation>,
        more: bool,
    ) {
        let Some(request) = self
            .links
            .get_mut(link)
            .and_then(|entry| entry.request.take())
        else {
            self.refuse(Refusal::Unsolicited);
            return;
        };
        self.counters.refuse(
            Refusal::Unsolicited,
            records.len().saturating_sub(request.count) as u64,
        );
        records.truncate(request.count);
        self.weigh_seed(link, 2);
        let revoked = self.learn_revocations(revocations, Some(link));
        let from_seed = self.links.get(link).is_some_and(Link::is_joining_seed);
        let arrival = if from_seed && request.catch_up {
            Arrival::Trusted
        } else {
            Arrival::Counted
        };
        let learned = self.hear_reply(link, peer, records, arrival) || revoked;
        let Some(entry) = self.links.get_mut(link) else {
            return;
        };
        entry.deadline = None;
        if request.catch_up {
            entry.fruitless = if learned {
                0
            } else {
                (entry.fruitless + 1).min(MAX_CATCH_UP_BACKOFF)
            };
            entry.next_catch_up =
                self.now.elapsed + self.config.interval * (1 << entry.fruitless) / 2;
        }
        let sampler = &self.members.sampler;
        let has_room = sampler.wants_every_id() || (from_seed && !sampler.memory().is_full());
        if request.catch_up && more && learned && (has_room || revoked) {
            self.catch_up(link, if has_room { request.count } else { 0 });
        } else if entry.purpose == Purpose::Join {
            entry.purpose = Purpose::Gossip;
            self.joined();
        }
    }

    /// Gives a reply to the sampler, and returns whether the memory changed.
    fn hear_reply(
        &mut self,
        link: LinkId,
        peer: NodeId,
        mut records: Vec<Arc<Record>>,
        arrival: Arrival,
    ) -> bool {
        self.counters.exchanges += 1;
        let mut learned = false;
        let mut buried = Vec::new();
        records.retain(|record| {
            let fate = self.offer(record, arrival);
            learned |= fate.changed_memory();
            if fate == Fate::Buried {
                buried.push(record.id());
            }
            fate.is_sighting()
        });
        self.correct(link, &buried);
        if !records.is_empty() {
            self.effects.push_back(Effect::Heard {
                relay: peer,
                records,
            });
        }
        learned
    }
}
