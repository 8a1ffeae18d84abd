//! Reports of silence, and the limits that keep false ones cheap.
//!
//! A report is passed on before it is checked, so that a death is known everywhere after two
//! timeouts rather than one for each hop. Acting on a report costs tokens, which come back if the
//! probe bears it out. Liars can thus use up the allowance, but not cause more than it allows.

use std::collections::VecDeque;
use std::time::Duration;

use peerlot_identity::NodeId;

use super::Node;
use crate::budget::{Bounded, Budget, Rate};
use crate::limits::MAX_TRACKED_PEERS;
use crate::{LinkId, Message, Refusal, Report};

/// Timeouts for which a peer that was just checked is safe from more hearsay.
const HEARSAY_PAUSE: u32 = 30;
/// The same for first-hand reports. It is shorter, so that a false report cannot mask a death.
const WITNESS_PAUSE: u32 = 4;

pub(super) struct Reports {
    reporters: Bounded<NodeId, Budget>,
    /// For hearsay and for first-hand reports. False hearsay reaches every node, and must not use up
    /// the allowance of honest witnesses.
    overall: [Budget; 2],
    /// At most one for each held peer, as each is then paused.
    queued: VecDeque<Doubt>,
    /// Whether a report was turned away this round.
    starved: bool,
}

/// A report that is being checked.
#[derive(Clone, Copy)]
pub(super) struct Doubt {
    pub subject: NodeId,
    reporter: NodeId,
    witnessed: bool,
}

impl Reports {
    pub fn new(seed: u64) -> Self {
        Self {
            reporters: Bounded::new(MAX_TRACKED_PEERS, seed),
            overall: Default::default(),
            queued: VecDeque::new(),
            starved: false,
        }
    }

    pub fn take_starved(&mut self) -> bool {
        std::mem::take(&mut self.starved)
    }

    /// Forgets the reporters who owe nothing.
    pub fn sweep(&mut self, now: Duration) {
        self.reporters
            .entries
            .retain(|_, budget| !budget.is_full(now));
    }

    pub fn entries(&self) -> usize {
        self.reporters.entries.len() + self.queued.len()
    }
}

impl Node {
    fn reporter_rate(&self) -> Rate {
        Rate {
            every: self.config.interval * 10,
            burst: 32,
        }
    }

    fn overall_rate(&self) -> Rate {
        Rate {
            every: self.config.interval * 4,
            burst: 128,
        }
    }

    pub(super) fn on_report(&mut self, link: LinkId, reporter: NodeId, report: Report) {
        let Report {
            subject,
            sequence,
            witnessed,
        } = report;
        let hearsay = Report {
            witnessed: false,
            ..report
        };
        let Some(held) = self.members.sampler.memory().get(&subject) else {
            if subject != self.id() {
                self.carry_report(hearsay, link);
            }
            return;
        };
        let (now, timeout) = (self.now.elapsed, self.config.probe_timeout);
        let pause = timeout
            * if witnessed {
                WITNESS_PAUSE
            } else {
                HEARSAY_PAUSE
            };
        // A newer record shows that the key is in use, but not that its addresses are its own.
        if (held.proven && held.record.sequence() > sequence)
            || held.withheld_since.is_some()
            || held
                .answered_at
                .is_some_and(|answered| now < answered + timeout / 2)
            || held.doubted_at.is_some_and(|doubted| now < doubted + pause)
        {
            return;
        }
        let (reporter_rate, overall_rate) = (self.reporter_rate(), self.overall_rate());
        if self.reports.queued.len() >= self.config.sampler.memory
            || !self
                .reports
                .reporters
                .entry(reporter, Budget::default)
                .spend(reporter_rate, now, 1)
            || !self.reports.overall[usize::from(witnessed)].spend(overall_rate, now, 1)
        {
            self.refuse(Refusal::ReportRate);
            self.reports.starved = true;
            return;
        }
        if let Some(held) = self.members.sampler.get_mut(&subject) {
            held.doubted_at = Some(now);
        }
        self.spread_report(hearsay, Some(link));
        self.reports.queued.push_back(Doubt {
            subject,
            reporter,
            witnessed,
        });
        self.probe_queued_doubts();
    }

    pub(super) fn probe_queued_doubts(&mut self) {
        while self.has_room_for_doubt()
            && let Some(doubt) = self.reports.queued.pop_front()
        {
            self.probe_doubted(doubt);
        }
    }

    pub(super) fn confirm(&mut self, doubt: Doubt) {
        let (reporter_rate, overall_rate) = (self.reporter_rate(), self.overall_rate());
        self.reports.overall[usize::from(doubt.witnessed)].refund(overall_rate);
        if let Some(budget) = self.reports.reporters.entries.get_mut(&doubt.reporter) {
            budget.refund(reporter_rate);
        }
    }

    /// Tells a peer that offered records of the departed what this node knows of them.
    pub(super) fn correct(&mut self, link: LinkId, departed: &[NodeId]) {
        /// Few enough to fit any message, and the peer's allowance for reports.
        const CORRECTIONS: usize = 16;
        let (mut records, mut reports) = (Vec::new(), Vec::new());
        let tombstones = departed
            .iter()
            .filter_map(|id| self.members.tombstones.entries.get(id));
        for record in tombstones
            .map(|tombstone| &tombstone.record)
            .take(CORRECTIONS)
        {
            if record.has_left() {
                records.push(record.clone());
            } else {
                reports.push(Report {
                    subject: record.id(),
                    sequence: record.sequence(),
                    witnessed: true,
                });
            }
        }
        if !records.is_empty() || !reports.is_empty() {
            self.send(
                link,
                Message::News {
                    records,
                    revocations: Vec::new(),
                    reports,
                },
            );
        }
    }
}
