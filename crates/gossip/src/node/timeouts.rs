//! How long a peer has to answer. Every sign of slowness, its own or this node's, stretches that.

use std::time::Duration;

use super::Node;
use crate::LinkId;
use crate::links::Purpose;

/// The timeout is at least this many times the slowest recent answer.
const SLOWEST_ANSWER_MARGIN: u32 = 4;
/// The most that slow answers, which a liar can give, may stretch the timeout.
const MAX_STRETCH: u32 = 8;
/// Times that a ping waits for a processor: to be sent, read, answered, and to have its answer read.
const WAITS_PER_ANSWER: u32 = 4;

/// How long a probe may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Patience {
    /// One timeout: there is an open link to ping on, or someone else found the peer silent.
    Urgent,
    /// Three timeouts, which is enough for a handshake over a lossy path.
    Routine,
}

#[derive(Default)]
pub(super) struct Timeouts {
    /// A decaying maximum of the time that pings took to be answered.
    slowest_answer: Duration,
    /// A rising minimum of the same, which lost pings do not inflate.
    pub quickest_answer: Duration,
}

impl Timeouts {
    pub fn note_answer_time(&mut self, taken: Duration) {
        self.slowest_answer = (self.slowest_answer * 7 / 8).max(taken);
        self.quickest_answer = (self.quickest_answer + taken / 8).min(taken);
    }
}

impl Node {
    pub(super) fn allowance(&self, patience: Patience) -> Duration {
        let least = self.config.probe_timeout;
        let timeout = (self.timeouts.slowest_answer * SLOWEST_ANSWER_MARGIN)
            .clamp(least, least * MAX_STRETCH);
        if patience == Patience::Urgent {
            timeout
        } else {
            timeout * 3
        }
    }

    /// Lets something slow, other than a ping, stretch the timeout.
    pub(super) fn note_slowness(&mut self, taken: Duration) {
        let longest = self.config.probe_timeout * MAX_STRETCH / SLOWEST_ANSWER_MARGIN;
        self.timeouts.slowest_answer = self.timeouts.slowest_answer.max(taken.min(longest));
    }

    /// A node that waits for the processor must expect as much of its peers, which may share it.
    pub(super) fn weigh_own_lateness(&mut self, lateness: Duration) {
        self.load.begin_round();
        self.expect_answers_in(lateness * WAITS_PER_ANSWER);
    }

    /// A seed's pace is all that a newcomer knows of how quickly its peers will answer.
    pub(super) fn weigh_seed(&mut self, link: LinkId, round_trips: u32) {
        if let Some(seed) = self.links.get(link)
            && seed.purpose == Purpose::Join
            && self.members.live_count() <= 1
        {
            self.expect_answers_in((self.now.elapsed - seed.opened) / round_trips);
        }
    }

    fn expect_answers_in(&mut self, time: Duration) {
        if time > self.config.probe_timeout / SLOWEST_ANSWER_MARGIN {
            self.load.note_strain();
            self.note_slowness(time);
        }
    }
}
