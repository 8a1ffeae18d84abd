//! Basalt (Auvolat, Bromberg, Frey, Mvondo and Taïani, Middleware 2023).
//!
//! The min-wise slots are the view. A node gossips with the slot whose id it has met least, which
//! steers it away from loud liars.

use super::Rivals;
use crate::attack::{Adversary, Member, Roster};

impl Rivals {
    pub(super) fn basalt_round(&mut self, roster: &Roster, adversary: &mut Adversary) {
        let batch = usize::from(self.scenario.batch);
        let pushed = if self.scenario.push { batch / 2 } else { 0 };
        let mut callers = vec![Vec::new(); self.nodes.len()];
        for (liar, target) in adversary.calls(roster) {
            let ids = self.lie(roster, adversary, target, pushed);
            self.hear(target, &ids);
            callers[target as usize].push(liar);
        }
        for &member in &roster.honest {
            let Some(partner) = self.least_hit(member) else {
                continue;
            };
            let reply = match self.nodes.get(partner as usize) {
                Some(Some(node)) => node.slots.draw(batch - pushed, &mut self.rng),
                _ if roster.is_liar(partner) => self.lie(roster, adversary, member, batch - pushed),
                _ => continue,
            };
            self.count_exchange(reply.len());
            self.hear(member, &reply);
            if let Some(calls) = callers.get_mut(partner as usize) {
                calls.push(member);
            }
            if pushed > 0
                && let Some(partner) = self.least_hit(member)
                && let Some(node) = &self.nodes[member as usize]
            {
                let ids = node.slots.draw(pushed, &mut self.rng);
                self.count_exchange(ids.len());
                self.hear(partner, &ids);
            }
        }
        // It gets the daemon's bound on callers too.
        for &member in &roster.honest {
            let counted =
                rand::seq::IndexedRandom::sample(&callers[member as usize][..], &mut self.rng, 2);
            self.hear(member, &counted.copied().collect::<Vec<_>>());
        }
    }

    fn least_hit(&mut self, member: Member) -> Option<Member> {
        let slots = &mut self.node_mut(member)?.slots;
        let slot = (0..slots.hits.len()).min_by_key(|&slot| slots.hits[slot])?;
        slots.hits[slot] += 1;
        Some(slots.ids()[slot])
    }
}
