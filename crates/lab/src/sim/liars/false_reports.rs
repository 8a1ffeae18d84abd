//! Attacks with false reports of silence: `hide-deaths` and `steer`.
//!
//! To hide deaths, liars empty a node's allowances for reports, and then spend each token just after
//! it is earned. All nodes get the same reports, so that honest relays bring nothing new.

use std::time::Duration;

use peerlot_gossip::Report;
use rand::seq::SliceRandom;

use super::{JITTER, Round, TOKEN_ROUNDS};
use crate::attack::{Attack, Member};
use crate::sim::world::owner;

/// The liars wait until the nodes have their links, and their allowances are full.
const FIRST_ROUND: u32 = 40;
/// The passes that empty the allowances for acting on reports, and their reports of each kind.
const OPENING_PASSES: u32 = 12;
const OPENING_REPORTS: usize = 16;
/// One later pass in this many has a spare report of each kind, for tokens that were missed.
const SPARE_EVERY: u32 = 16;
/// Reports that empty the allowance for carrying them. It then earns a token each half round.
const CARRYING_BURST: usize = 64;
/// One for that token, and a spare.
const CARRYING_REPORTS: usize = 2;

impl Round<'_> {
    /// Keeps empty the allowances for acting on first-hand reports and on hearsay.
    pub(super) fn hide_deaths(&mut self, start: Duration) {
        if !self.adversary.makes(Attack::HideDeaths) || self.adversary.round < FIRST_ROUND {
            self.world.liars.rounds_of_reports = 0;
            return;
        }
        let rounds = self.world.liars.rounds_of_reports;
        self.world.liars.rounds_of_reports += 1;
        // The first reports set the moments at which tokens are earned. Later ones must not be early.
        self.run_until_about(start + JITTER * rounds.min(1));
        if rounds.is_multiple_of(TOKEN_ROUNDS) {
            let each = match rounds / TOKEN_ROUNDS {
                ..OPENING_PASSES => OPENING_REPORTS,
                pass => 1 + usize::from(pass.is_multiple_of(SPARE_EVERY)),
            };
            let report = |place: usize| {
                self.world.liars.reports_made += 1;
                let subject = self.roster.live_in_turn(self.world.liars.reports_made);
                self.false_report(subject, place.is_multiple_of(2))
            };
            let reports: Vec<_> = (0..2 * each).map(report).collect();
            for &target in &self.roster.honest {
                self.push(target, &[], &reports);
            }
        }
        self.report_unheld(match rounds {
            0 => CARRYING_BURST,
            _ => CARRYING_REPORTS,
        });
    }

    /// Spends the token for carrying reports that is earned in the middle of a round.
    pub(super) fn keep_reports_from_travelling(&mut self, middle: Duration) {
        if self.world.liars.rounds_of_reports > 0 {
            self.run_until_about(middle + JITTER);
            self.report_unheld(CARRYING_REPORTS);
        }
    }

    /// In a sampled cluster, sends each node reports of `count` members that it does not hold.
    fn report_unheld(&mut self, count: usize) {
        let members = self.roster.live_count();
        if members <= self.world.config.sampler.memory + 1 {
            return;
        }
        let first = self.world.liars.reports_made + 1;
        self.world.liars.reports_made += count as u32;
        for &target in &self.roster.honest {
            // In a small cluster a member is reported several times, under different sequences.
            let reports: Vec<_> = (first..first + (members * count) as u32)
                .map(|turn| (turn, self.roster.live_in_turn(turn)))
                .filter(|&(_, member)| member != target && !self.world.holds(target, member))
                .map(|(turn, member)| Report {
                    sequence: u64::MAX - u64::from(turn),
                    ..self.false_report(member, false)
                })
                .take(count)
                .collect();
            self.push(target, &[], &reports);
        }
    }

    /// A node probes the peers that are reported, and then prefers others as partners.
    pub(super) fn steer(&mut self) {
        if !self.adversary.makes(Attack::Steer)
            || !self.adversary.round.is_multiple_of(TOKEN_ROUNDS)
        {
            return;
        }
        for &target in &self.roster.honest {
            let Some(node) = &self.world.hosts[target as usize].node else {
                continue;
            };
            let held = node.peers().map(|record| owner(record));
            let mut honest: Vec<Member> = held.filter(|&peer| !self.roster.is_liar(peer)).collect();
            let (chosen, _) = honest.partial_shuffle(&mut self.world.liars.rng, 2);
            let reports: Vec<_> = (chosen.iter().zip([true, false]))
                .map(|(&peer, witnessed)| self.false_report(peer, witnessed))
                .collect();
            self.push(target, &[], &reports);
        }
    }
}
