//! How often a node changes partner, and what it asks for.

use std::collections::VecDeque;

use peerlot_identity::NodeId;
use rand::{Rng, RngExt};

use super::Situation;
use crate::limits::{GOSSIP_LINKS, MAX_INBOUND_LINKS, SETTLED_ROUNDS, WHOLE_PARTNER_ROUNDS};

/// A node that has just begun to sample has yet to hear most members. For this many rounds it has
/// two partners a round, and then one until the second number.
const STARTING_ROUNDS: u64 = 30;
const EAGER_ROUNDS: u64 = 100;
/// It stays eager, or becomes so again, while more than one id in this many is new to it.
const NOVELTY: usize = 16;
/// Rounds of one partner a round after such a reply, or after a report was turned away.
const HASTE_ROUNDS: u64 = 16;
/// The same after a newly admitted peer turned out to be dead. Someone may be replaying the dead, so
/// no admission can be left untried.
const WARY_ROUNDS: u64 = 64;
/// Admitted peers that wait to be the next partner; more are left to chance.
const MAX_UNTRIED: usize = 16;
/// A whole node whose links all lead to liars hears of no more arrivals, and cannot tell. So after the
/// last one it changes partner ten times as often, for as long as one change usually takes.
const GROWING_PARTNER_ROUNDS: u32 = WHOLE_PARTNER_ROUNDS / 10;
/// In a smaller cluster, some node is seldom so unlucky, and that would be much of the traffic.
const MIN_GROWING_PEERS: usize = 256;

pub(super) enum Pace {
    Whole {
        /// Changes of partner that are owed, because the cluster has grown or news is not arriving.
        owed: usize,
        /// Rounds for which the cluster is still taken to be growing.
        growing: u32,
    },
    Sampled(Sampling),
}

pub(super) struct Sampling {
    since: u64,
    eager_until: u64,
    wary_until: u64,
    next_partner: u64,
    /// Each admitted peer is tried first, so that a replayed record of a dead one is not served for
    /// long. Admissions are fair, so such a partner is as fair as a drawn one.
    untried: VecDeque<NodeId>,
}

impl Pace {
    pub const WHOLE: Self = Self::Whole {
        owed: 0,
        growing: 0,
    };

    pub fn sampled(round: u64) -> Self {
        Self::Sampled(Sampling {
            since: round,
            eager_until: round + EAGER_ROUNDS,
            wary_until: 0,
            next_partner: 0,
            untried: VecDeque::new(),
        })
    }

    /// The new partners to find in this round.
    pub fn partners(&mut self, round: u64, situation: Situation, rng: &mut impl Rng) -> usize {
        match self {
            Self::Whole { owed, growing } => {
                let is_owed = *owed > 0 && !situation.mass_join;
                *owed -= usize::from(is_owed);
                *growing = growing.saturating_sub(1);
                let rounds = match *growing > 0 && !situation.mass_join {
                    true => GROWING_PARTNER_ROUNDS,
                    false => WHOLE_PARTNER_ROUNDS,
                };
                let changes = is_owed || rng.random_ratio(1, rounds);
                missing_links(situation).max(changes.into())
            }
            Self::Sampled(pace) => {
                let is_starting = situation.borrowing || round < pace.since + STARTING_ROUNDS;
                let is_hasty = round < pace.eager_until.max(pace.wary_until);
                if !(is_starting || is_hasty || round >= pace.next_partner) {
                    return 0;
                }
                pace.next_partner = round + SETTLED_ROUNDS;
                1 + usize::from(is_starting && !situation.overloaded)
            }
        }
    }

    /// Whether the node asks for all of a partner's ids.
    pub fn is_eager(&self, round: u64) -> bool {
        matches!(self, Self::Sampled(pace) if round < pace.eager_until)
    }

    /// Notes an admission, after which the node serves `live` peers.
    pub fn admitted(&mut self, peer: NodeId, just_signed: bool, live: usize, rng: &mut impl Rng) {
        match self {
            Self::Whole { owed, growing } => {
                // As in a reservoir, this keeps the partners a fair draw of a cluster that grows.
                if rng.random_range(0..live.max(1)) < GOSSIP_LINKS {
                    *owed = (*owed + 1).min(GOSSIP_LINKS);
                }
                if live >= MIN_GROWING_PEERS {
                    *growing = WHOLE_PARTNER_ROUNDS;
                }
            }
            // One that has just signed is hardly dead, and all who admit it would dial it at once.
            Self::Sampled(pace) if !just_signed => {
                if pace.untried.len() == MAX_UNTRIED {
                    pace.untried.pop_front();
                }
                pace.untried.push_back(peer);
            }
            Self::Sampled(_) => {}
        }
    }

    /// Any admitted peer that `is_untried` still. Liars can time their admissions, so the order in
    /// which they came plays no part.
    pub fn next_untried(
        &mut self,
        is_untried: impl Fn(&NodeId) -> bool,
        rng: &mut impl Rng,
    ) -> Option<NodeId> {
        let Self::Sampled(Sampling { untried, .. }) = self else {
            return None;
        };
        let any = || untried.remove(rng.random_range(0..untried.len().max(1)));
        std::iter::from_fn(any).find(is_untried)
    }

    /// A partner that was asked for `asked` ids has named `new` members that this node did not know.
    pub fn learned(&mut self, round: u64, new: usize, asked: usize) {
        match self {
            Self::Whole { owed, .. } => *owed = (*owed).max(usize::from(new > 0)),
            Self::Sampled(pace) if new > 1 && new * NOVELTY > asked => {
                pace.eager_until = pace.eager_until.max(round + HASTE_ROUNDS);
            }
            Self::Sampled(_) => {}
        }
    }

    /// A report was turned away, and may have been true. The node makes up for it by asking more.
    pub fn missed_report(&mut self, round: u64) {
        match self {
            Self::Whole { owed, .. } => *owed = (*owed).max(1),
            Self::Sampled(pace) => pace.wary_until = pace.wary_until.max(round + HASTE_ROUNDS),
        }
    }

    /// A peer has failed a probe without ever having answered, and nobody had reported it.
    pub fn admitted_the_dead(&mut self, round: u64) {
        if let Self::Sampled(pace) = self {
            pace.wary_until = round + WARY_ROUNDS;
        }
    }
}

/// The gossip links that a whole node lacks.
pub(super) fn missing_links(situation: Situation) -> usize {
    // One link to the seed brings all the news, until the seed runs out of room for links.
    let seed_has_room = situation.live_peers < MAX_INBOUND_LINKS / 2;
    let wanted = match situation.mass_join && seed_has_room {
        true => 1,
        false => GOSSIP_LINKS,
    };
    wanted.saturating_sub(situation.gossip_links)
}
