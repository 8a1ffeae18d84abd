//! One probe: pings on an open link, and dials where there is none or it stays silent.

use std::time::Duration;

use super::reports::Charge;
use crate::event::Purpose;

pub(super) struct Probe {
    pub began: Duration,
    pub deadline: Duration,
    pub next_step: Duration,
    /// What a link dialled for this probe is for.
    pub purpose: Purpose,
    /// Whether its peer is a partner or the successor, which no other member can arrange.
    pub is_own_choice: bool,
    pub stage: Stage,
    /// The report that it is checking.
    pub report: Option<Charge>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// It has made no dial.
    Pinging,
    /// It is trying the peer's addresses in turn, and pings as well if there is a link.
    Dialling { dials: usize, next: Duration },
}

impl Probe {
    pub fn new(now: Duration, timeout: Duration, purpose: Purpose) -> Self {
        Self {
            began: now,
            deadline: now + timeout,
            next_step: now,
            purpose,
            is_own_choice: purpose == Purpose::Gossip,
            stage: Stage::Pinging,
            report: None,
        }
    }

    pub fn due(&self) -> Duration {
        self.next_step.min(self.deadline)
    }

    /// The number of the dial to make now, if one is due.
    pub fn next_dial(&mut self, linked: bool, now: Duration, timeout: Duration) -> Option<usize> {
        // A link gets one timeout to itself. After that, a NAT may have forgotten it.
        if linked && now < self.began + timeout {
            return None;
        }
        let dials = match self.stage {
            Stage::Pinging => 0,
            Stage::Dialling { dials, next } if now >= next => dials,
            Stage::Dialling { .. } => return None,
        };
        self.stage = Stage::Dialling {
            dials: dials + 1,
            next: now + timeout / 4,
        };
        Some(dials)
    }
}
