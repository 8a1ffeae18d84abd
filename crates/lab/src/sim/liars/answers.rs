//! How liars answer the nodes that dial them.

use std::time::Duration;

use peerlot_gossip::Message;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::Round;
use crate::attack::{Attack, Member};
use crate::sim::world::{ToLiar, owner};

/// The part of a probe's timeout that slow liars let pass.
const SLOWNESS: f64 = 0.9;
const CLOCK_LIE: u64 = 5 * 3600;
/// Live peers that liars list as absent: as many as a node takes from one list.
const FALSE_ABSENCES: usize = 16;

impl Round<'_> {
    /// Liars answer every ping, to stay in the memories they got into, and pass on no news.
    #[deny(clippy::wildcard_enum_match_arm)]
    pub(super) fn answer_requests(&mut self) {
        while let Some(request) = self.world.to_liars.pop() {
            let ToLiar {
                from, link, liar, ..
            } = request;
            match request.message {
                Message::Ping => {
                    // A digest that matches nothing invites a catch-up, where the asker holds everyone.
                    let pong = Message::Pong {
                        members: 1,
                        revocations: 0,
                    };
                    self.world.reply(from, link, pong, self.pong_delay());
                }
                Message::Pull { count } | Message::CatchUp { count, .. } => {
                    if let Some(sample) = self.sample(liar, from, count as usize) {
                        self.world.reply(from, link, sample, Duration::ZERO);
                    }
                }
                Message::List { ids, .. } => {
                    if let Some(members) = self.reply_to(liar, from, ids as usize) {
                        let ids = self.list(from, &members);
                        self.world.reply(from, link, ids, Duration::ZERO);
                    }
                }
                Message::Fetch { ids, .. } => {
                    let fetched = self.fetch(&ids);
                    self.world.reply(from, link, fetched, Duration::ZERO);
                }
                // They tell every node that its clock is wrong, and that it cannot be dialled.
                Message::Checkup { dial_back, .. } => {
                    let unix = self.world.now_at(from).unix + CLOCK_LIE;
                    let opinion = Message::opinion(unix, dial_back.then_some(false));
                    self.world.reply(from, link, opinion, Duration::ZERO);
                }
                Message::Hello { .. }
                | Message::Opinion { .. }
                | Message::Ids { .. }
                | Message::Pong { .. }
                | Message::Sample { .. }
                | Message::News { .. } => {}
                _ => unimplemented!("the liars have no answer to {:?}", request.message),
            }
        }
    }

    fn pong_delay(&self) -> Duration {
        if self.adversary.makes(Attack::Slow) {
            self.world.config.probe_timeout.mul_f64(SLOWNESS)
        } else {
            Duration::ZERO
        }
    }

    /// The members that a liar names, or `None` if it does not answer.
    fn reply_to(&mut self, liar: Member, asker: Member, count: usize) -> Option<Vec<Member>> {
        let holds = |liar| self.world.holds(asker, liar);
        if liar < self.roster.lying_seeds {
            Some(self.adversary.only_liars(self.roster, asker, count, holds))
        } else if self.adversary.makes(Attack::Stall) {
            None
        } else {
            Some(self.adversary.reply(self.roster, asker, count, holds))
        }
    }

    fn sample(&mut self, liar: Member, asker: Member, count: usize) -> Option<Message> {
        let members = self.reply_to(liar, asker, count)?;
        Some(Message::Sample {
            records: self.world.records_of(&members),
            revocations: Vec::new(),
            more: true,
            // Either claim about the cluster's size may mislead, so a seed makes each to half the nodes.
            partial: liar < self.roster.lying_seeds && (asker + liar) % 2 == 1,
        })
    }

    fn list(&mut self, asker: Member, members: &[Member]) -> Message {
        let [invents, withholds] =
            [Attack::InventIds, Attack::WithholdRecords].map(|it| self.adversary.makes(it));
        let mut live = Vec::with_capacity(members.len());
        for (place, &member) in members.iter().enumerate() {
            let rng = &mut self.world.liars.rng;
            live.push(match place % 4 {
                1 | 3 if invents && !(withholds && place % 4 == 3) => rng.random(),
                1 | 3 if withholds => {
                    let honest = self.roster.any_honest(rng);
                    self.world.short_id(honest)
                }
                _ => self.world.short_id(member),
            });
        }
        let mut absent = Vec::new();
        if self.adversary.makes(Attack::HideDeaths) || self.adversary.makes(Attack::Steer) {
            let node = self.world.hosts[asker as usize].node.iter();
            let held = node
                .flat_map(|node| node.peers())
                .map(|record| owner(record));
            let honest = held.filter(|&peer| !self.roster.is_liar(peer));
            let accused = honest.sample(&mut self.world.liars.rng, FALSE_ABSENCES);
            absent.extend(accused.into_iter().map(|peer| self.world.short_id(peer)));
        }
        Message::ids(live, absent)
    }

    fn fetch(&mut self, ids: &[u64]) -> Message {
        let withholds = self.adversary.makes(Attack::WithholdRecords);
        let members = ids.iter().filter_map(|&id| self.world.member_with(id));
        let is_sent = |member: &Member| {
            !withholds || self.roster.is_liar(*member) || self.roster.dead.contains(member)
        };
        let members = Vec::from_iter(members.filter(is_sent));
        Message::Sample {
            records: self.world.records_of(&members),
            revocations: Vec::new(),
            more: false,
            partial: false,
        }
    }
}
