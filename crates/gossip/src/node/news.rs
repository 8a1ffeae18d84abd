//! Flooding: each change goes out once on every link but the one it came by.
//!
//! The first item after a quiet spell leaves at once. Later ones wait a moment and leave together,
//! so that a mass join costs a few messages a link rather than one for each newcomer.

use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{NodeId, Record, Revocation};

use super::Node;
use super::members::{Arrival, Fate};
use crate::budget::{Bounded, Budget, Rate};
use crate::limits::{MAX_ITEMS, MAX_RECORD_BYTES_PER_MESSAGE, MAX_TRACKED_PEERS};
use crate::links::Link;
use crate::{LinkId, Message, Refusal, Report};

/// Items remembered so as to be carried only once: minutes' worth, where a flood takes a round.
const CARRIED_LIMIT: usize = 1024;
/// Rounds after which the same report counts as a new one.
const REPORT_EPOCH_ROUNDS: u64 = 32;

pub(super) struct Outbox {
    records: Vec<Item<Arc<Record>>>,
    revocations: Vec<Item<Revocation>>,
    reports: Vec<Item<Report>>,
    next_flush: Duration,
    /// News of peers that this node does not hold, and carries for those who do.
    carried: Bounded<(NodeId, u64, Option<u64>), ()>,
    /// Separate, so that junk of one kind cannot crowd out another.
    carried_records: Budget,
    carried_newcomers: Budget,
    carried_leaves: Budget,
    carried_reports: Budget,
    carry_rate: Rate,
    /// How often each member's own changes are passed on. A member that signs without pause must
    /// not keep the whole cluster verifying.
    changes: Bounded<NodeId, Budget>,
    change_rate: Rate,
}

struct Item<T> {
    news: T,
    came_by: Option<LinkId>,
}

impl Outbox {
    pub fn new(interval: Duration, seed: u64) -> Self {
        Self {
            records: Vec::new(),
            revocations: Vec::new(),
            reports: Vec::new(),
            next_flush: Duration::ZERO,
            carried: Bounded::new(CARRIED_LIMIT, seed),
            carried_records: Budget::default(),
            carried_newcomers: Budget::default(),
            carried_leaves: Budget::default(),
            carried_reports: Budget::default(),
            // The same at any size of cluster, so that churn cannot make traffic grow with it.
            carry_rate: Rate {
                every: interval / 2,
                burst: 64,
            },
            changes: Bounded::new(MAX_TRACKED_PEERS, seed),
            change_rate: Rate {
                every: interval * 4,
                burst: 16,
            },
        }
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        (self.longest_queue() > 0).then_some(self.next_flush)
    }

    pub fn entries(&self) -> usize {
        self.records.len()
            + self.revocations.len()
            + self.reports.len()
            + self.carried.entries.len()
            + self.changes.entries.len()
    }

    pub fn may_change(&self, id: NodeId, now: Duration) -> bool {
        self.changes
            .entries
            .get(&id)
            .is_none_or(|budget| budget.has(self.change_rate, now, 1))
    }

    pub fn sweep(&mut self, now: Duration) {
        self.changes
            .entries
            .retain(|_, budget| !budget.is_full(now));
    }

    fn longest_queue(&self) -> usize {
        self.records
            .len()
            .max(self.revocations.len())
            .max(self.reports.len())
    }
}

/// How many of these records one message can take.
pub(super) fn fit_in_message(records: &[Arc<Record>]) -> usize {
    let mut bytes = 0;
    let fitting = records.iter().take(MAX_ITEMS).take_while(|record| {
        bytes += record.bytes().len();
        bytes <= MAX_RECORD_BYTES_PER_MESSAGE
    });
    fitting.count()
}

fn bound_for<T: Clone>(link: LinkId, items: &[Item<T>]) -> Vec<T> {
    items
        .iter()
        .filter(|item| item.came_by != Some(link))
        .map(|item| item.news.clone())
        .collect()
}

impl Node {
    pub(super) fn on_news(
        &mut self,
        link: LinkId,
        peer: NodeId,
        records: Vec<Arc<Record>>,
        revocations: Vec<Revocation>,
        reports: Vec<Report>,
    ) {
        self.learn_revocations(revocations, Some(link));
        for record in records {
            let fate = self.offer(&record, Arrival::Pushed);
            self.pass_on(record, fate, link);
        }
        for report in reports {
            self.on_report(link, peer, report);
        }
    }

    /// Floods a record if it was news here, within the allowance.
    pub(super) fn pass_on(&mut self, record: Arc<Record>, fate: Fate, came_by: LinkId) {
        let (now, key) = (self.now.elapsed, (record.id(), record.sequence(), None));
        let carried = !fate.changed_memory();
        if carried
            && !(matches!(fate, Fate::Passed | Fate::LeftElsewhere) && self.should_carry(key))
        {
            return;
        }
        let greeted_with =
            |link: &Link| link.from_newcomer && link.greeting.as_ref() == Some(&record);
        let is_newcomer = carried
            && (self.is_newcomer(&record) || self.links.get(came_by).is_some_and(greeted_with));
        let news = &mut self.news;
        let carrying = if record.has_left() {
            &mut news.carried_leaves
        } else if is_newcomer && news.carried_newcomers.has(news.carry_rate, now, 1) {
            &mut news.carried_newcomers
        } else {
            &mut news.carried_records
        };
        if !news
            .changes
            .entry(key.0, Budget::default)
            .spend(news.change_rate, now, 1)
            || (carried && !carrying.spend(news.carry_rate, now, 1))
        {
            self.refuse(Refusal::RelayRate);
            return;
        }
        if carried {
            news.carried.push(key, ());
            // This gives a newcomer most of its share at once. It would otherwise take hundreds of
            // rounds to be heard everywhere, and liars who never fail would gain by churn.
            if fate == Fate::Passed && !self.joining.is_first_join() {
                self.offer(&record, Arrival::Counted);
            }
        }
        self.spread_record(record, Some(came_by));
    }

    /// A liar passes for a newcomer only after a long silence, and a dead node never does.
    pub(super) fn is_newcomer(&self, record: &Record) -> bool {
        self.is_just_signed(record) && !self.members.sampler.has_heard(&record.id())
    }

    pub(super) fn carry_report(&mut self, report: Report, came_by: LinkId) {
        let key = (
            report.subject,
            report.sequence,
            Some(self.counters.rounds / REPORT_EPOCH_ROUNDS),
        );
        if !self.should_carry(key) {
            return;
        }
        if self
            .news
            .carried_reports
            .spend(self.news.carry_rate, self.now.elapsed, 1)
        {
            self.news.carried.push(key, ());
            self.spread_report(report, Some(came_by));
        } else {
            self.refuse(Refusal::RelayRate);
        }
    }

    /// Whether this is news, of a peer that others may hold though this node does not.
    fn should_carry(&self, key: (NodeId, u64, Option<u64>)) -> bool {
        !self.members.sampler.holds_everyone() && !self.news.carried.entries.contains_key(&key)
    }

    pub(super) fn spread_record(&mut self, news: Arc<Record>, came_by: Option<LinkId>) {
        self.news.records.push(Item { news, came_by });
        self.flush_if_full();
    }

    pub(super) fn spread_revocation(&mut self, news: Revocation, came_by: Option<LinkId>) {
        self.news.revocations.push(Item { news, came_by });
        self.flush_if_full();
    }

    pub(super) fn spread_report(&mut self, news: Report, came_by: Option<LinkId>) {
        self.news.reports.push(Item { news, came_by });
        self.flush_if_full();
    }

    fn flush_if_full(&mut self) {
        if self.news.longest_queue() >= MAX_ITEMS {
            self.news.next_flush = self.now.elapsed;
            self.flush_news();
        }
    }

    pub(super) fn flush_news(&mut self) {
        if self
            .news
            .next_deadline()
            .is_none_or(|due| due > self.now.elapsed)
        {
            return;
        }
        // A large cluster always has some news, so it gathers for longer.
        let pause = self.config.interval
            / if self.members.sampler.holds_everyone() {
                10
            } else {
                2
            };
        self.news.next_flush = self.now.elapsed + pause;
        let all_records = std::mem::take(&mut self.news.records);
        let all_revocations = std::mem::take(&mut self.news.revocations);
        let all_reports = std::mem::take(&mut self.news.reports);
        let own = Some(self.id());
        for link in self.links.select(|link| link.is_up() && link.peer != own) {
            let mut records = bound_for(link, &all_records);
            let mut revocations = bound_for(link, &all_revocations);
            let mut reports = bound_for(link, &all_reports);
            while !(records.is_empty() && revocations.is_empty() && reports.is_empty()) {
                let rest = records.split_off(fit_in_message(&records));
                let message = Message::News {
                    records: std::mem::replace(&mut records, rest),
                    revocations: std::mem::take(&mut revocations),
                    reports: std::mem::take(&mut reports),
                };
                self.send(link, message);
            }
        }
    }
}
