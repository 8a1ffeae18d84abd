//! The calls of a flood: links that liars open, greet on and close at once.

use peerlot_gossip::Message;

use super::{Round, news};
use crate::attack::{Attack, Member};
use crate::sim::network::address_of;

/// Rounds between bursts of the dead: enough to find the last ones, and for vetting to end.
const BURST_ROUNDS: u32 = 100;

impl Round<'_> {
    /// Each dead id has saved up its chance since the last burst.
    pub(super) fn push_the_dead(&mut self) {
        // In the first rounds their records would pass as just signed.
        if !self.adversary.makes(Attack::DeadBursts)
            || !(self.adversary.round + 1).is_multiple_of(BURST_ROUNDS)
        {
            return;
        }
        let records = self.world.records_of(&self.roster.dead);
        for &target in &self.roster.honest {
            self.push(target, &records, &[]);
        }
    }

    pub(super) fn plan_calls(&mut self) {
        for liar in self.adversary.signers(self.roster) {
            self.world.sign_afresh(liar);
        }
        let is_shy = self.adversary.makes(Attack::Shy);
        self.callers = vec![Vec::new(); self.world.hosts.len()];
        for (liar, target) in self.adversary.calls(self.roster) {
            if !(is_shy && self.world.holds(target, liar)) {
                self.callers[target as usize].push(liar);
            }
        }
    }

    /// Makes this round's calls to `target`, unless they have been made.
    pub(super) fn call(&mut self, target: Member) {
        let Some(liars) = self.callers.get_mut(target as usize).map(std::mem::take) else {
            return;
        };
        for (call, liar) in liars.into_iter().enumerate() {
            // One push a round already offers the target more liars than it can admit.
            let pushed = if call == 0 && self.adversary.pushes() {
                let count = self.world.config.sampler.batch;
                let holds = |liar| self.world.holds(target, liar);
                self.adversary.reply(self.roster, target, count, holds)
            } else {
                Vec::new()
            };
            let records = self.world.records_of(&pushed);
            let accused = self.adversary.accusation(self.roster);
            let report = accused.map(|accused| self.false_report(accused, true));
            let hello = Message::Hello {
                record: self.world.hosts[liar as usize].record.clone(),
                instance: 0,
            };
            if records.is_empty() && report.is_none() {
                self.visit(target, liar, address_of(liar), [hello]);
            } else {
                let news = news(&records, report.as_slice());
                self.visit(target, liar, address_of(liar), [hello, news]);
            }
        }
    }
}
