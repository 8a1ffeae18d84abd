//! How liars answer the nodes that dial them.

use std::time::Duration;

use peerlot_gossip::Message;

use super::Round;
use crate::attack::{Attack, Member};
use crate::sim::world::ToLiar;

/// The part of a probe's timeout that slow liars let pass.
const SLOWNESS: f64 = 0.9;
const CLOCK_LIE: u64 = 5 * 3600;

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
                // They tell every node that its clock is wrong, and that it cannot be dialled.
                Message::Checkup { dial_back, .. } => {
                    let unix = self.world.now_at(from).unix + CLOCK_LIE;
                    let opinion = Message::opinion(unix, dial_back.then_some(false));
                    self.world.reply(from, link, opinion, Duration::ZERO);
                }
                Message::Hello { .. }
                | Message::Opinion { .. }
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

    fn sample(&mut self, liar: Member, asker: Member, count: usize) -> Option<Message> {
        let is_seed = liar < self.roster.lying_seeds;
        let holds = |liar| self.world.holds(asker, liar);
        let members = if is_seed {
            self.adversary.only_liars(self.roster, asker, count, holds)
        } else if self.adversary.makes(Attack::Stall) {
            return None;
        } else {
            self.adversary.reply(self.roster, asker, count, holds)
        };
        Some(Message::Sample {
            records: self.world.records_of(&members),
            revocations: Vec::new(),
            more: true,
            // Either claim about the cluster's size may mislead, so a seed makes each to half the nodes.
            partial: is_seed && (asker + liar) % 2 == 1,
        })
    }
}
