//! One member's state, and the entry points that route each event to the part that handles it.

mod addresses;
mod exchange;
mod greeting;
mod joining;
mod linking;
mod liveness;
mod load;
mod members;
mod news;
mod own;
mod reports;
mod timeouts;
mod trust;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{Certificate, InvalidField, NodeId, NodeKey, Record, Revocation, Tags};
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};

use crate::links::{Link, Links};
use crate::{Config, Counters, Effect, LinkId, Message, Notice, Now, Refusal};

/// What a node says about itself.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    /// The certificate of its key.
    pub certificate: Certificate,
    /// Where it can be dialled.
    pub addresses: Vec<SocketAddr>,
    /// The tags it declares.
    pub tags: Tags,
}

/// What a node keeps between runs.
#[derive(Clone, Debug, Default)]
pub struct Remembered {
    /// The last sequence number it signed.
    pub sequence: u64,
    /// Peers to try if no seed answers, the most promising last.
    pub peers: Vec<(NodeId, Vec<SocketAddr>)>,
    /// Every revocation it knows.
    pub revocations: Vec<Revocation>,
    /// Whether the cluster was larger than its memory, so that first come must not be first served.
    pub sampling: bool,
}

/// One member of a cluster. The crate's documentation gives the calling order.
pub struct Node {
    config: Config,
    rng: StdRng,
    /// The time of the event being handled.
    now: Now,
    next_round: Duration,
    own: own::Own,
    members: members::Members,
    addresses: addresses::Addresses,
    links: Links,
    callers: greeting::Callers,
    exchange: exchange::Exchange,
    liveness: liveness::Liveness,
    timeouts: timeouts::Timeouts,
    load: load::Load,
    reports: reports::Reports,
    news: news::Outbox,
    joining: joining::Joining,
    revocations: trust::Revocations,
    counters: Counters,
    effects: VecDeque<Effect>,
}

impl Node {
    /// Starts a node, which at once asks for its seeds. All its randomness comes from `seed`, so
    /// that must be secret. Fails if the profile does not fit in a record.
    pub fn new(
        now: Now,
        config: Config,
        key: NodeKey,
        profile: Profile,
        remembered: Remembered,
        seed: [u8; 32],
    ) -> Result<Self, InvalidField> {
        let mut rng = StdRng::from_seed(seed);
        let mut node = Self {
            now,
            // Nodes that start together should not keep in step.
            next_round: now.elapsed + config.interval.mul_f64(rng.random()),
            own: own::Own::new(now, &config, key, profile, remembered.sequence, &mut rng)?,
            members: members::Members::new(&config, &mut rng),
            links: Links::default(),
            callers: greeting::Callers::default(),
            exchange: exchange::Exchange::default(),
            liveness: liveness::Liveness::default(),
            timeouts: timeouts::Timeouts::default(),
            load: load::Load::default(),
            reports: reports::Reports::new(rng.next_u64()),
            news: news::Outbox::new(config.interval, rng.next_u64()),
            joining: joining::Joining::new(now, &config, remembered.peers, rng.next_u64()),
            revocations: trust::Revocations::new(remembered.revocations, rng.next_u64()),
            addresses: addresses::Addresses::new(rng.next_u64()),
            counters: Counters::default(),
            effects: VecDeque::new(),
            config,
            rng,
        };
        if remembered.sampling {
            node.members.sampler.presume_more_ids_than_fit();
        }
        node.notify(Notice::Signed);
        node.effects.push_back(Effect::ResolveSeeds);
        Ok(node)
    }

    /// The next thing for the driver to do.
    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    /// When [`advance`](Self::advance) is next due, on the `elapsed` clock. Any call may move it.
    pub fn next_deadline(&self) -> Duration {
        // Nothing else comes due after a leave, and a deadline left behind would spin the driver.
        if self.own.record.has_left() {
            return self.next_round;
        }
        let links = self.links.iter().filter_map(|link| link.deadline);
        links
            .chain(self.liveness.next_deadline())
            .chain(self.news.next_deadline())
            .fold(
                self.next_round.min(self.joining.next_deadline()),
                Duration::min,
            )
    }

    /// Runs whatever has come due.
    pub fn advance(&mut self, now: Now) {
        let lateness = now.elapsed.saturating_sub(self.next_deadline());
        self.now = now;
        if self.own.record.has_left() {
            self.next_round = now.elapsed + self.config.interval;
            return;
        }
        self.excuse_own_stall(lateness);
        self.expire_links();
        self.advance_probes();
        self.advance_joining();
        if now.elapsed >= self.next_round {
            self.weigh_own_lateness(now.elapsed - self.next_round);
            self.next_round += self.config.interval;
            // Rounds missed in a stall are skipped, not made up for.
            if self.next_round <= now.elapsed {
                self.next_round = now.elapsed + self.config.interval;
            }
            self.round();
        }
        self.flush_news();
    }

    /// Handles a message from the peer at the other end of `link`.
    pub fn receive(&mut self, now: Now, link: LinkId, message: Message) {
        self.now = now;
        let Some(entry) = self.links.get_mut(link).filter(|entry| entry.is_up()) else {
            return;
        };
        let Some(peer) = entry.peer.filter(|_| !self.own.record.has_left()) else {
            return;
        };
        entry.last_heard = now.elapsed;
        match message {
            Message::Hello { record, instance } => self.on_hello(link, peer, record, instance),
            _ if peer == self.id() => {}
            Message::Ping => self.on_ping(link),
            Message::Pong {
                members,
                revocations,
            } => self.on_pong(link, peer, members, revocations),
            Message::Pull { count } => self.on_pull(link, peer, count as usize),
            Message::CatchUp { known, count } => self.on_catch_up(link, known, count as usize),
            Message::Sample {
                records,
                revocations,
                more,
                partial,
            } => {
                if partial && self.links.get(link).is_some_and(Link::is_joining_seed) {
                    self.members.sampler.presume_more_ids_than_fit();
                }
                self.on_sample(link, peer, records, revocations, more);
            }
            Message::News {
                records,
                revocations,
                reports,
            } => {
                self.on_news(link, peer, records, revocations, reports);
            }
        }
        self.note_answer(link);
        self.flush_news();
    }

    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.own.record.id()
    }

    /// The estimated number of members, this node included.
    pub fn population(&self) -> usize {
        let sampler = &self.members.sampler;
        1 + if sampler.holds_everyone() {
            sampler.memory().len()
        } else {
            sampler.population()
        }
    }

    /// The established links.
    pub fn link_count(&self) -> usize {
        self.links.count(|link| link.is_up())
    }

    /// The totals so far.
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The totals, for the refusals that the driver and [`Intake`](crate::Intake) count.
    pub fn counters_mut(&mut self) -> &mut Counters {
        &mut self.counters
    }

    /// What to store for the next run.
    pub fn remembered(&self) -> Remembered {
        Remembered {
            sequence: self.own.record.sequence(),
            peers: self.peers_worth_remembering(),
            revocations: self.revocations.iter().cloned().collect(),
            sampling: !self.members.sampler.holds_everyone(),
        }
    }

    /// The entries in every table that churn or peers can add to, to show that they stay bounded.
    pub fn table_entries(&self) -> usize {
        self.members.entries()
            + self.addresses.entries()
            + self.links.iter().count()
            + self.liveness.entries()
            + self.reports.entries()
            + self.news.entries()
            + self.joining.entries()
            + self.revocation_count()
    }

    /// The size of the sampler's sketch, which is all that grows with the cluster.
    pub fn sketch_bytes(&self) -> usize {
        self.members.sampler.sketch_bytes()
    }

    fn round(&mut self) {
        self.counters.rounds += 1;
        // A node that is cut off must not conclude from the silence that the cluster is small.
        if self.members.live_count() > 0 {
            self.members.sampler.tick();
        }
        self.refresh_own_record();
        self.expire_members();
        self.hear_callers();
        self.retry_withheld();
        self.watch_successor();
        self.check_addresses();
        self.gossip();
        self.prune_links();
    }

    fn send(&mut self, link: LinkId, message: Message) {
        self.effects.push_back(Effect::Send { link, message });
    }

    fn notify(&mut self, notice: Notice) {
        self.effects.push_back(Effect::Notice(notice));
    }

    fn refuse(&mut self, reason: Refusal) {
        self.counters.refuse(reason, 1);
    }

    fn held_record(&self, id: &NodeId) -> Option<&Arc<Record>> {
        self.members
            .sampler
            .memory()
            .get(id)
            .map(|held| &held.record)
    }
}
