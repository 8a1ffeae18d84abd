//! Which news is passed on.
//!
//! A node passes on the changes of the peers that it holds. In a sampled cluster it also carries news
//! of the others, at a rate that is the same for any size of cluster, so that churn cannot make its
//! traffic grow. What it turns away still arrives by asking, later.

use std::time::Duration;

use peerlot_identity::{NodeId, Record};
use peerlot_rate::TokenBucket;

use crate::bounded::BoundedMap;
use crate::event::Outbox;
use crate::limits::{MAX_TRACKED_PEERS, RECORD_CHANGES};
use crate::rates::{in_each, once_in};
use crate::records::is_just_signed;
use crate::{Refusal, Report};

/// As [`RECORD_CHANGES`], for the changes that count as rare: enough for a leave and a return.
const RARE_CHANGES: (u32, u32) = (300, 2);
/// Rare changes carried in a round, and at once. They have an allowance of their own, so that it
/// takes hundreds of liars to crowd out a join, a leave or a return.
const RARE_CARRIED: (u32, u32) = (4, 128);
/// The same for all other records, and for reports.
const CARRIED: (u32, u32) = (2, 64);
/// Rounds for which an item is remembered so as to be carried only once. A flood takes a few.
const MEMORY_ROUNDS: u32 = 32;

pub(super) struct Relay {
    interval: Duration,
    signers: BoundedMap<NodeId, Signer>,
    /// When each report, by subject and sequence number, may be carried again.
    reports: BoundedMap<(NodeId, u64), Duration>,
    rare_records: TokenBucket,
    other_records: TokenBucket,
    carried_reports: TokenBucket,
}

#[derive(Default)]
struct Signer {
    /// The highest that was passed on, and until when to remember that.
    sequence: Option<u64>,
    until: Duration,
    changes: TokenBucket,
    rare_changes: TokenBucket,
}

impl Relay {
    pub fn new(interval: Duration, seed: u64) -> Self {
        Self {
            interval,
            signers: BoundedMap::new(MAX_TRACKED_PEERS, seed),
            reports: BoundedMap::new(MAX_TRACKED_PEERS, seed),
            rare_records: TokenBucket::default(),
            other_records: TokenBucket::default(),
            carried_reports: TokenBucket::default(),
        }
    }

    /// Whether to pass on a record that changed this node's memory.
    pub fn passes_on(&mut self, record: &Record, out: &mut Outbox) -> bool {
        let (now, rate) = (out.elapsed(), once_in(self.interval, RECORD_CHANGES));
        let signer = self.signers.entry(record.id(), Signer::default);
        if !signer.changes.spend(rate, now, 1) {
            out.refuse(Refusal::RelayRate);
            return false;
        }
        signer.sequence = signer.sequence.max(Some(record.sequence()));
        signer.until = now + self.interval * MEMORY_ROUNDS;
        true
    }

    /// Whether to carry a record of a peer that this node does not hold.
    pub fn carries(&mut self, record: &Record, out: &mut Outbox) -> bool {
        let (now, known) = (out.elapsed(), self.signers.get(&record.id()));
        if known.is_some_and(|signer| signer.sequence >= Some(record.sequence())) {
            return false;
        }
        let (changes, rare) = (
            once_in(self.interval, RECORD_CHANGES),
            once_in(self.interval, RARE_CHANGES),
        );
        let (rare_carried, carried) = (
            in_each(self.interval, RARE_CARRIED),
            in_each(self.interval, CARRIED),
        );
        // Anyone can replay an older record, so only a new one is charged to its signer.
        let is_new = is_just_signed(record, out.now.unix);
        let is_rare = is_new && known.is_none_or(|it| it.rare_changes.has(rare, now, 1));
        let is_excess = is_new && known.is_some_and(|it| !it.changes.has(changes, now, 1));
        if is_excess
            || !((is_rare && self.rare_records.spend(rare_carried, now, 1))
                || self.other_records.spend(carried, now, 1))
        {
            out.refuse(Refusal::RelayRate);
            return false;
        }
        let signer = self.signers.entry(record.id(), Signer::default);
        signer.sequence = Some(record.sequence());
        signer.until = now + self.interval * MEMORY_ROUNDS;
        signer.changes.charge(changes, now, is_new.into());
        signer.rare_changes.charge(rare, now, is_rare.into());
        true
    }

    /// Whether so many rare changes have come lately that the next may be turned away.
    pub fn is_crowded(&self, now: Duration) -> bool {
        let rate = in_each(self.interval, RARE_CARRIED);
        !self.rare_records.has(rate, now, RARE_CARRIED.1 / 2)
    }

    pub fn has_carried(&self, report: &Report, now: Duration) -> bool {
        let again = self.reports.get(&(report.subject, report.sequence));
        again.is_some_and(|&again| now < again)
    }

    /// Whether to carry a report about a peer that this node does not hold.
    pub fn carries_report(&mut self, report: &Report, out: &mut Outbox) -> bool {
        let (now, key) = (out.elapsed(), (report.subject, report.sequence));
        if !self
            .carried_reports
            .spend(in_each(self.interval, CARRIED), now, 1)
        {
            out.refuse(Refusal::RelayRate);
            return false;
        }
        self.reports.push(key, now + self.interval * MEMORY_ROUNDS);
        true
    }

    pub fn sweep(&mut self, now: Duration) {
        self.reports.retain(|_, &mut again| now < again);
        self.signers.retain(|_, signer| {
            now < signer.until || !signer.changes.is_full(now) || !signer.rare_changes.is_full(now)
        });
    }

    pub fn entries(&self) -> usize {
        self.signers.len() + self.reports.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    fn relay() -> Relay {
        Relay::new(Duration::from_secs(1), 1)
    }

    #[test]
    fn a_member_that_signs_without_pause_is_passed_on_at_its_rate() {
        let (mut relay, out) = (relay(), &mut outbox());
        let passed = (1..100).filter(|&sequence| relay.passes_on(&record(1, sequence), out));
        assert_eq!(passed.count(), RECORD_CHANGES.1 as usize);
    }

    #[test]
    fn replays_cost_their_subject_nothing() {
        let (mut relay, out) = (relay(), &mut outbox());
        out.at(100.0);
        for sequence in 1..40 {
            assert!(relay.carries(&record(1, sequence), out));
            assert!(!relay.carries(&leave(1, sequence - 1), out));
        }
        let current = record_with(1, |claims| {
            (claims.sequence, claims.issued) = (40, START + 100);
        });
        assert!(relay.carries(&current, out));
    }

    #[test]
    fn members_that_keep_signing_cannot_crowd_out_a_leave_and_a_return() {
        let (mut relay, out) = (relay(), &mut outbox());
        for sequence in 1..20 {
            for liar in 1..30 {
                relay.carries(&record(liar, sequence), out);
            }
        }
        assert!(out.counters.refused(Refusal::RelayRate) > 400);
        assert!(relay.carries(&leave(50, 1), out));
        assert!(relay.carries(&record(50, 2), out));
    }

    #[test]
    fn it_is_crowded_before_a_rare_change_is_turned_away() {
        let (mut relay, out) = (relay(), &mut outbox());
        assert!(!relay.is_crowded(out.elapsed()));
        assert!((1..100).all(|liar| relay.carries(&record(liar, 1), out)));
        assert!(relay.is_crowded(out.elapsed()));
        assert!(!relay.is_crowded(at(30.0).elapsed));
    }
}
