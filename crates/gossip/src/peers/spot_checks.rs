//! Spot checks: how a node that holds everyone keeps out replayed records of the dead.
//!
//! It has room for every record, and passes on what it holds, so one liar could fill a whole cluster
//! with the dead. Yet it cannot dial each stranger: two halves of a cluster that meet bring thousands.
//! So a reply's old records of strangers are taken only once a few members drawn from them have
//! answered. As news, such records are rationed, and the next exchange brings what was dropped.

use std::collections::VecDeque;
use std::sync::Arc;

use peerlot_identity::{NodeId, Record};
use rand::Rng;
use rand::seq::SliceRandom;

/// Members of a reply that are dialled, and those that must answer. If one answer were enough, a few
/// live liars among the dead would often do.
const DIALLED: usize = 3;
const ANSWERS: usize = 2;
/// Replies that wait at once. Each sender has one at most, so a liar cannot push out an honest one.
const MAX_WAITING: usize = 8;
/// Rounds for which a reply waits. That is longer than a dial takes, and is what failing costs a sender.
const WAITING_ROUNDS: u64 = 16;

/// A peer that this node dialled. All callers count as one sender, `None`, since anyone can call.
pub(super) type Sender = Option<NodeId>;

#[derive(Default)]
pub(super) struct SpotChecks {
    /// What has been held back from the reply being handled.
    held_back: Vec<Arc<Record>>,
    waiting: VecDeque<Waiting>,
}

struct Waiting {
    sender: Sender,
    since: u64,
    records: Vec<Arc<Record>>,
    /// Those that were dialled and have yet to answer, and how many of them must.
    dialled: Vec<NodeId>,
    needed: usize,
}

impl SpotChecks {
    pub fn hold_back(&mut self, record: &Arc<Record>) {
        self.held_back.push(record.clone());
    }

    /// Ends a reply, and returns the members to dial.
    pub fn begin(&mut self, sender: Sender, round: u64, rng: &mut impl Rng) -> Vec<Arc<Record>> {
        let mut records = std::mem::take(&mut self.held_back);
        if records.is_empty() || self.waiting.iter().any(|reply| reply.sender == sender) {
            return Vec::new();
        }
        // Repeating a live member must not make it likelier to be drawn.
        records.sort_by_key(|record| record.id());
        records.dedup_by_key(|record| record.id());
        records.shuffle(rng);
        let dialled = records.split_off(records.len().saturating_sub(DIALLED));
        if self.waiting.len() == MAX_WAITING {
            self.waiting.pop_front();
        }
        self.waiting.push_back(Waiting {
            sender,
            since: round,
            records,
            dialled: dialled.iter().map(|record| record.id()).collect(),
            needed: ANSWERS.min(dialled.len()),
        });
        dialled
    }

    /// Notes a member's answer, and returns the records of the replies that have now passed.
    pub fn answered(&mut self, id: &NodeId) -> Vec<Arc<Record>> {
        let mut passed = Vec::new();
        self.waiting.retain_mut(|reply| {
            reply.needed -= usize::from(reply.dialled.contains(id));
            reply.dialled.retain(|dialled| dialled != id);
            if reply.needed == 0 {
                passed.append(&mut reply.records);
            }
            reply.needed > 0
        });
        passed
    }

    pub fn expire(&mut self, round: u64) {
        (self.waiting).retain(|reply| round < reply.since + WAITING_ROUNDS);
    }

    pub fn entries(&self) -> usize {
        self.waiting.iter().map(|reply| reply.records.len()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    /// Holds back a reply of these members, and returns those that are dialled.
    fn reply(
        checks: &mut SpotChecks,
        from: u16,
        members: impl IntoIterator<Item = u16>,
    ) -> Vec<NodeId> {
        (members.into_iter()).for_each(|member| checks.hold_back(&record(member, 1)));
        Vec::from_iter(
            checks
                .begin(Some(id(from)), 0, &mut rng())
                .iter()
                .map(|it| it.id()),
        )
    }

    #[test]
    fn a_reply_passes_once_two_different_members_have_answered() {
        let mut checks = SpotChecks::default();
        let dialled = reply(&mut checks, 1, 1..=20);
        assert_eq!(dialled.len(), 3);
        for id in [dialled[0], dialled[0], id(99)] {
            assert!(checks.answered(&id).is_empty());
        }
        assert_eq!(checks.answered(&dialled[2]).len(), 17);
        assert_eq!(checks.entries(), 0);
    }

    #[test]
    fn a_member_that_is_repeated_is_dialled_once() {
        let mut checks = SpotChecks::default();
        assert_eq!(reply(&mut checks, 1, [1, 2, 1, 1, 1]).len(), 2);
        assert_eq!(checks.entries(), 0);
    }

    #[test]
    fn a_sender_of_the_dead_gets_one_check_and_displaces_no_other() {
        let mut checks = SpotChecks::default();
        let live = reply(&mut checks, 1, 1..=20);
        let dials = (0..20).map(|_| reply(&mut checks, 2, 21..=40).len());
        assert_eq!(dials.sum::<usize>(), 3);
        checks.answered(&live[0]);
        assert_eq!(checks.answered(&live[1]).len(), 17);
        assert_eq!(reply(&mut checks, 1, 41..=60).len(), 3);
    }

    #[test]
    fn few_replies_wait_and_not_for_long() {
        let mut checks = SpotChecks::default();
        (0..20).for_each(|from| _ = reply(&mut checks, from, 1..=13));
        assert_eq!(checks.entries(), MAX_WAITING * 10);
        checks.expire(WAITING_ROUNDS);
        assert_eq!(checks.entries(), 0);
    }
}
