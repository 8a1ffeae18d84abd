//! Brahms and Basalt, as models that exchange bare ids in lockstep rounds.
//!
//! Both get the memory, the ids a round and the turnover of the daemon's sampler. Everything else is
//! in their favour: no message is lost, they learn of each death at once, and extra handshakes and
//! Brahms's gossip view are not held against them.

mod basalt;
mod brahms;
mod slots;

use peerlot_gossip::costs::{HANDSHAKE_BYTES, RECORD_BYTES};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use slots::Slots;

use crate::attack::{Adversary, Member, Roster};
use crate::sim::{Cluster, Sampler, Scenario, Served, packet_bytes};

pub struct Rivals {
    scenario: Scenario,
    nodes: Vec<Option<Rival>>,
    served: Served,
    bytes: u64,
    handshakes: u64,
    rng: SmallRng,
}

struct Rival {
    slots: Slots,
    /// Brahms's gossip view, and what it has gathered towards the next one.
    gossip: brahms::Gossip,
}

impl Rivals {
    pub fn new(scenario: &Scenario, seed: u64) -> Self {
        Self {
            scenario: scenario.clone(),
            nodes: Vec::new(),
            served: Served::new(scenario.liars()),
            bytes: 0,
            handshakes: 0,
            rng: SmallRng::seed_from_u64(!seed),
        }
    }

    fn node(&self, member: Member) -> Option<&Rival> {
        self.nodes.get(member as usize)?.as_ref()
    }

    fn node_mut(&mut self, member: Member) -> Option<&mut Rival> {
        self.nodes.get_mut(member as usize)?.as_mut()
    }

    fn is_dead(&self, member: Member) -> bool {
        member >= self.scenario.liars() && self.node(member).is_none()
    }

    /// Runs live ids through a member's min-wise slots.
    fn hear(&mut self, member: Member, ids: &[Member]) {
        for &id in ids {
            if id != member
                && !self.is_dead(id)
                && let Some(Some(node)) = self.nodes.get_mut(member as usize)
            {
                self.served.hear(id);
                node.slots.offer(id, &mut self.served);
            }
        }
    }

    fn count_exchange(&mut self, ids: usize) {
        self.handshakes += 1;
        self.bytes += HANDSHAKE_BYTES + packet_bytes(ids * RECORD_BYTES as usize);
    }

    fn lie(
        &self,
        roster: &Roster,
        adversary: &mut Adversary,
        asker: Member,
        count: usize,
    ) -> Vec<Member> {
        adversary.reply(roster, asker, count, |liar| {
            self.node(asker)
                .is_some_and(|node| node.slots.ids().contains(&liar))
        })
    }
}

impl Cluster for Rivals {
    fn start_with(&mut self, member: Member, sample: &[Member]) {
        if self.nodes.len() <= member as usize {
            self.nodes.resize_with(member as usize + 1, || None);
        }
        let slots = Slots::new(
            member,
            self.scenario.memory.into(),
            sample,
            &mut self.rng,
            &mut self.served,
        );
        let gossip = brahms::Gossip::new(sample, self.scenario.view.into(), self.rng.random());
        self.nodes[member as usize] = Some(Rival { slots, gossip });
    }

    fn start_from(&mut self, member: Member, seed: Member) {
        let mut sample = self
            .node(seed)
            .map_or_else(Vec::new, |node| node.slots.ids().to_vec());
        sample.push(seed);
        self.start_with(member, &sample);
    }

    fn kill(&mut self, member: Member) {
        self.nodes[member as usize] = None;
        self.served.note_stopped(member);
        for node in self.nodes.iter_mut().flatten() {
            node.slots.forget(member, &mut self.rng, &mut self.served);
            node.gossip.forget(member);
        }
    }

    fn round(&mut self, roster: &Roster, adversary: &mut Adversary) {
        if self.scenario.sampler == Sampler::Brahms {
            self.brahms_round(roster, adversary);
        } else {
            self.basalt_round(roster, adversary);
        }
        for node in self.nodes.iter_mut().flatten() {
            node.slots
                .keep_pace(self.scenario.turnover, &mut self.rng, &mut self.served);
        }
    }

    fn served(&mut self) -> &mut Served {
        &mut self.served
    }

    fn bytes(&self) -> u64 {
        self.bytes
    }

    fn bytes_of(&self, _: Member) -> Option<u64> {
        None
    }

    fn handshakes(&self) -> u64 {
        self.handshakes
    }
}
