//! Brahms (Bortnikov, Gurevich, Keidar, Kliot and Shraer, Computer Networks 2009).
//!
//! Partners come from a gossip view: a third pushed ids, a third pulled ids and a third drawn from
//! the min-wise slots, and not renewed after too many pushes. Answers come from the slots. One
//! Brahms round takes a third of a view's worth of pulls, so at one pull a round it is spread over
//! that many.

use rand::seq::IndexedRandom;

use super::Rivals;
use crate::attack::{Adversary, Member, Roster};

pub struct Gossip {
    view: Vec<Member>,
    pushed: Vec<Member>,
    pulled: Vec<Member>,
    age: usize,
}

impl Gossip {
    pub fn new(sample: &[Member], size: usize, phase: u32) -> Self {
        let view = sample.iter().copied().take(size).collect();
        Self {
            view,
            pushed: Vec::new(),
            pulled: Vec::new(),
            age: phase as usize % (size / 3),
        }
    }

    pub fn forget(&mut self, dead: Member) {
        for ids in [&mut self.view, &mut self.pushed, &mut self.pulled] {
            ids.retain(|&id| id != dead);
        }
    }
}

impl Rivals {
    pub(super) fn brahms_round(&mut self, roster: &Roster, adversary: &mut Adversary) {
        let (batch, third) = (
            usize::from(self.scenario.batch),
            usize::from(self.scenario.view) / 3,
        );
        let mut pushes = adversary.calls(roster);
        for &member in &roster.honest {
            let Some(node) = &self.nodes[member as usize] else {
                continue;
            };
            let partners: Vec<Member> =
                node.gossip.view.sample(&mut self.rng, 2).copied().collect();
            let (Some(&pushed_to), Some(&pulled_from)) = (partners.first(), partners.last()) else {
                continue;
            };
            pushes.push((member, pushed_to));
            let reply = match self.nodes.get(pulled_from as usize) {
                Some(Some(partner)) => {
                    // A view smaller than a reply is topped up, so that no bytes go unused.
                    let mut ids: Vec<_> = partner
                        .gossip
                        .view
                        .sample(&mut self.rng, batch)
                        .copied()
                        .collect();
                    ids.extend(partner.slots.draw(batch - ids.len(), &mut self.rng));
                    ids
                }
                _ if roster.is_liar(pulled_from) => self.lie(roster, adversary, member, batch),
                _ => Vec::new(),
            };
            self.count_exchange(1);
            self.count_exchange(reply.len());
            self.hear(member, &reply);
            if let Some(node) = self.node_mut(member) {
                node.gossip.pulled.extend(reply);
            }
        }
        for (caller, target) in pushes {
            self.hear(target, &[caller]);
            if let Some(node) = self.node_mut(target) {
                node.gossip.pushed.push(caller);
            }
        }
        for node in self.nodes.iter_mut().flatten() {
            let gossip = &mut node.gossip;
            gossip.age += 1;
            if gossip.age < third {
                continue;
            }
            if (1..=third).contains(&gossip.pushed.len()) && !gossip.pulled.is_empty() {
                gossip.view.clone_from(&gossip.pushed);
                gossip
                    .view
                    .extend(gossip.pulled.sample(&mut self.rng, third));
                gossip.view.extend(node.slots.draw(third, &mut self.rng));
            }
            gossip.age = 0;
            gossip.pushed.clear();
            gossip.pulled.clear();
        }
    }
}
