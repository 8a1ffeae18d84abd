//! Attacks with leaves: `replay-leaves`, `rejoin` and `swap`.

use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::Record;
use rand::seq::IteratorRandom;

use super::{Round, TOKEN_ROUNDS};
use crate::attack::{Attack, Member, SWAP_ROUNDS};
use crate::sim::world::{EPOCH, owner};

/// When every honest member is taken to have restarted, so that the liars have a leave of each.
const EARLIER_RESTART: u64 = EPOCH - 3600;
/// Each replay's delay, and the fresh records that go before it. There are two, so that the liars
/// need not hit the moment when a token is earned.
const REPLAYS: [(Duration, u32); 2] = [(Duration::ZERO, 32), (Duration::from_millis(30), 8)];

impl Round<'_> {
    /// Fresh records of liars use up a victim's allowance for carrying news. Each honest member's
    /// record then costs that member a token of its allowance for changes, and the old leave that
    /// follows marks it as gone.
    pub(super) fn replay_leaves(&mut self, start: Duration) {
        if !self.adversary.makes(Attack::ReplayLeaves)
            || !self.adversary.round.is_multiple_of(TOKEN_ROUNDS)
        {
            return;
        }
        for (delay, fresh) in REPLAYS {
            self.run_until_about(start + delay);
            let fresh: Vec<_> = (0..fresh).map(|_| self.fresh_record()).collect();
            let pairs: Vec<_> = (self.roster.honest.iter())
                .filter_map(|&member| Some((member, self.record_and_leave(member)?)))
                .collect();
            for &victim in &self.roster.victims {
                let others = pairs.iter().filter(|&&(member, _)| member != victim);
                let mut records = fresh.clone();
                records.extend(others.flat_map(|(_, pair)| pair.clone()));
                self.push(victim, &records, &[]);
            }
        }
    }

    fn fresh_record(&mut self) -> Arc<Record> {
        self.world.liars.records_signed += 1;
        let liar = self.roster.liar_in_turn(self.world.liars.records_signed);
        self.world.sign_afresh(liar)
    }

    /// A running member's current record and its latest leave.
    fn record_and_leave(&mut self, member: Member) -> Option<[Arc<Record>; 2]> {
        let host = self.world.host(member);
        let record = host.node.as_ref()?.record().clone();
        let leave = host.last_leave.clone();
        let leave = leave.unwrap_or_else(|| self.world.sign_leave(member, EARLIER_RESTART));
        self.world.host(member).last_leave = Some(leave.clone());
        Some([record, leave])
    }

    /// Every honest member then seems to have returned, and only liars to be new.
    pub(super) fn greet_with_old_leaves(&mut self) {
        if !self.adversary.makes(Attack::OldLeaves) {
            return;
        }
        for &target in &self.roster.honest {
            let node = self.world.hosts[target as usize].node.as_ref();
            if node.is_some_and(|node| node.peers().next().is_none()) {
                let others = self.roster.honest.iter().filter(|&&it| it != target);
                let pairs = others.filter_map(|&member| self.record_and_leave(member));
                let leaves = Vec::from_iter(pairs.map(|[_, leave]| leave));
                self.push(target, &leaves, &[]);
            }
        }
    }

    /// A node tries the peers that it has just admitted first, unless they have just signed.
    pub(super) fn rejoin(&mut self) {
        if !self.adversary.makes(Attack::Rejoin) {
            return;
        }
        for &victim in &self.roster.victims {
            let node = self.world.hosts[victim as usize].node.iter();
            let held = node.flat_map(|node| node.peers()).map(|it| owner(it));
            let liars = held.filter(|&peer| self.roster.is_liar(peer));
            if let Some(liar) = liars.choose(&mut self.world.liars.rng) {
                let records = self.world.sign_leave_and_return(liar);
                self.push(victim, &records, &[]);
            }
        }
    }

    /// The liars leave, and others come a round later, when every node has seen its slots empty.
    pub(super) fn swap_members(&mut self) {
        let round = self.adversary.round;
        if !self.adversary.attacks.has(Attack::Swap) || round < SWAP_ROUNDS {
            return;
        }
        // A leave must be newer than any record that the liar signs in the same round.
        let next_second = EPOCH + self.world.network.now.as_secs() + 1;
        let liars = self.roster.active_liars.clone();
        let records: Vec<_> = match round % SWAP_ROUNDS {
            0 => liars
                .map(|liar| self.world.sign_leave(liar, next_second))
                .collect(),
            1 => liars.map(|liar| self.world.sign_afresh(liar)).collect(),
            _ => return,
        };
        for &target in &self.roster.honest {
            self.push(target, &records, &[]);
        }
    }
}
