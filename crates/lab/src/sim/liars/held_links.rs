//! `hold-links`: liars fill each node's pool of inbound links, and retake each place that they lose.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use peerlot_gossip::LinkId;
use peerlot_gossip::limits::{MAX_INBOUND_LINKS, MAX_INBOUND_LINKS_PER_PEER};
use peerlot_identity::Record;

use super::{Round, news, side_port};
use crate::attack::{Attack, Member};
use crate::sim::network::address_of;
use crate::sim::world::World;

/// How soon liars dial again after a link is closed.
const REACTION: Duration = Duration::from_millis(20);
/// Retakes at one node in one round that win no place, after which liars stop following them up.
/// Otherwise they would displace each other 50 times a second wherever honest links stay.
const MAX_FUTILE_RETAKES: u32 = 8;

pub struct HeldLinks {
    liars: Member,
    /// For each member, from when the liars first go for its running node.
    pools: Vec<Option<Pool>>,
    /// When to retake places at which node, the earliest first.
    retakes: VecDeque<(Duration, Member)>,
}

/// The liars' part in one node's inbound links.
struct Pool {
    links: Vec<(LinkId, Member)>,
    /// For each liar, the links that it has ever opened to the node, and those that it holds.
    opened: Vec<u32>,
    held: Vec<u8>,
    /// Whether an honest link has come in since the liars last spoke on theirs.
    honest_arrival: bool,
    futile_retakes: u32,
    is_retaking: bool,
}

impl Pool {
    fn new(liars: Member) -> Self {
        Self {
            links: Vec::new(),
            opened: vec![0; liars as usize],
            held: vec![0; liars as usize],
            honest_arrival: false,
            futile_retakes: 0,
            is_retaking: false,
        }
    }

    /// The liar that the node has seen least, of those who may open another link.
    fn least_seen(&self, liars: Range<Member>) -> Option<Member> {
        liars
            .filter(|&liar| usize::from(self.held[liar as usize]) < MAX_INBOUND_LINKS_PER_PEER)
            .min_by_key(|&liar| self.opened[liar as usize])
    }
}

impl HeldLinks {
    pub fn new(liars: Member) -> Self {
        Self {
            liars,
            pools: Vec::new(),
            retakes: VecDeque::new(),
        }
    }

    fn pool(&mut self, member: Member) -> Option<&mut Pool> {
        self.pools.get_mut(member as usize)?.as_mut()
    }

    pub(super) fn next_retake(&self) -> Option<Duration> {
        self.retakes.front().map(|&(time, _)| time)
    }

    pub(super) fn note_opened(&mut self, member: Member, liar: Member) {
        if let Some(pool) = self.pool(member) {
            pool.opened[liar as usize] += 1;
        }
    }

    pub fn note_honest_arrival(&mut self, member: Member) {
        if let Some(pool) = self.pool(member) {
            pool.honest_arrival = true;
        }
    }

    /// Notes that a node closed a link, which may be a liar's.
    pub fn note_closed(&mut self, now: Duration, member: Member, link: LinkId) {
        let Some(pool) = self.pool(member) else {
            return;
        };
        let Some(place) = pool.links.iter().position(|&(held, _)| held == link) else {
            return;
        };
        let (_, liar) = pool.links.remove(place);
        pool.held[liar as usize] -= 1;
        if !pool.is_retaking {
            self.retake_soon(now, member);
        }
    }

    pub fn note_stopped(&mut self, member: Member) {
        if let Some(pool) = self.pools.get_mut(member as usize) {
            *pool = None;
        }
    }

    fn retake_soon(&mut self, now: Duration, member: Member) {
        let retake = (now + REACTION, member);
        if self.retakes.back() != Some(&retake) {
            self.retakes.push_back(retake);
        }
    }
}

impl Round<'_> {
    /// Goes for the nodes that have started since the last round, and again for the others.
    pub(super) fn hold_links(&mut self) {
        for &member in &self.roster.honest {
            if self.world.hosts[member as usize].node.is_none() {
                continue;
            }
            let HeldLinks { liars, pools, .. } = &mut self.world.liars.held_links;
            pools.resize_with(self.world.hosts.len(), || None);
            let pool = pools[member as usize].get_or_insert_with(|| Pool::new(*liars));
            pool.futile_retakes = 0;
            self.retake(member);
        }
    }

    pub(super) fn retake_next(&mut self) {
        if let Some((_, member)) = self.world.liars.held_links.retakes.pop_front()
            && self.adversary.makes(Attack::HoldLinks)
        {
            self.retake(member);
        }
    }

    /// Opens a link for each place that the liars lack.
    fn retake(&mut self, member: Member) {
        let keys = self.roster.active_liars.len();
        let wanted = MAX_INBOUND_LINKS.min(keys * MAX_INBOUND_LINKS_PER_PEER);
        let Some(pool) = self.world.liars.held_links.pool(member) else {
            return;
        };
        let lacking = wanted.saturating_sub(pool.links.len());
        if lacking == 0 {
            return;
        }
        pool.is_retaking = true;
        let is_mute = self.adversary.makes(Attack::MuteLinks);
        if std::mem::take(&mut pool.honest_arrival) && !is_mute {
            // The honest link is then the idlest.
            let links = pool.links.clone();
            self.world.act(member, |node, now| {
                for (link, _) in links {
                    node.receive(now, link, news(&[], &[]));
                }
            });
        }
        for _ in 0..lacking {
            let before = self.pool(member).links.len();
            self.open_link(member);
            let pool = self.pool(member);
            if pool.links.len() <= before {
                pool.futile_retakes += 1;
                if pool.futile_retakes >= MAX_FUTILE_RETAKES {
                    break;
                }
            }
        }
        let pool = self.pool(member);
        pool.is_retaking = false;
        if pool.links.len() < wanted && pool.futile_retakes < MAX_FUTILE_RETAKES {
            let now = self.world.network.now;
            self.world.liars.held_links.retake_soon(now, member);
        }
    }

    fn open_link(&mut self, member: Member) {
        let liars = self.roster.active_liars.clone();
        let Some(liar) = self.pool(member).least_seen(liars) else {
            return;
        };
        let record = self.world.hosts[liar as usize].record.clone();
        let now = self.world.now_at(member);
        let node = self.world.hosts[member as usize].node.as_mut();
        let node = node.expect("only a running node has a pool");
        let from = match self.adversary.makes(Attack::MuteLinks) {
            true => address_of(liar),
            false => side_port(liar),
        };
        let link = node.accepted(now, from, record.certificate());
        // The link is noted before the node's effects are carried out, as one may close it.
        let pool = self.pool(member);
        pool.links.push((link, liar));
        pool.opened[liar as usize] += 1;
        pool.held[liar as usize] += 1;
        self.world.act(member, |_, _| ());
    }

    fn pool(&mut self, member: Member) -> &mut Pool {
        let pool = self.world.liars.held_links.pool(member);
        pool.expect("the liars have gone for this node")
    }
}

impl World {
    /// Liars pass a leave to every node at which they hold a link. They never pass on a return.
    pub(in crate::sim) fn carry_over_held_links(&mut self, leave: &Arc<Record>) {
        for member in 0..self.liars.held_links.pools.len() as Member {
            let pool = self.liars.held_links.pool(member);
            if let Some(&(link, _)) = pool.and_then(|pool| pool.links.first()) {
                let message = news(std::slice::from_ref(leave), &[]);
                self.act(member, |node, now| node.receive(now, link, message));
            }
        }
    }
}
