//! How far this node's clock is from its peers'.
//!
//! It asks one peer now and then. While more of them disagree with it than agree, it keeps asking
//! others, until they are most of the cluster or lead by a margin that liars do not reach by chance.

use std::time::Duration;

use peerlot_identity::NodeId;

use super::{DECISIVE_LEAD, Verdict};
use crate::Now;

/// Seconds from which a difference counts. Far less than this does no harm.
const MIN_OFFSET: i64 = 300;
/// Rounds between questions while all is well, and while the clock is known to be off.
const ROUTINE_ROUNDS: u64 = 64;
const WATCHFUL_ROUNDS: u64 = 4;
/// Rounds for which an answer counts, so that the verdict follows the peers' clocks too.
const ANSWER_ROUNDS: u64 = 128;

#[derive(Default)]
pub(super) struct ClockPoll {
    answers: Vec<Answer>,
    state: State,
    last_asked: Option<u64>,
}

struct Answer {
    peer: NodeId,
    round: u64,
    /// The peer's time at this node's start, so that setting this node's clock shows at once. A peer that
    /// has not answered, as one of an older release never does, counts as agreeing with this node.
    origin: Option<i64>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Agreed,
    Disputed,
    Off(i64, Verdict),
}

fn origin(unix: u64, elapsed: Duration) -> i64 {
    i64::try_from(unix).unwrap_or(i64::MAX) - elapsed.as_secs() as i64
}

impl ClockPoll {
    pub fn asked(&mut self, peer: NodeId, round: u64) {
        if self.answers.iter().all(|answer| answer.peer != peer) {
            self.note(peer, round, None);
        }
    }

    pub fn answer(&mut self, peer: NodeId, unix: u64, round: u64, now: Now) {
        self.note(peer, round, Some(origin(unix, now.elapsed)));
    }

    fn note(&mut self, peer: NodeId, round: u64, origin: Option<i64>) {
        self.answers.retain(|answer| answer.peer != peer);
        self.answers.push(Answer {
            peer,
            round,
            origin,
        });
    }

    /// Judges the answers, among `others` members, and says whether to ask one more.
    pub fn round(&mut self, others: usize, round: u64, now: Now) -> bool {
        self.answers.retain(|it| round < it.round + ANSWER_ROUNDS);
        self.state = self.judge(others, origin(now.unix, now.elapsed));
        let pause = match self.state {
            State::Agreed if self.answers.is_empty() => WATCHFUL_ROUNDS * 4,
            State::Agreed => ROUTINE_ROUNDS,
            State::Disputed => 1,
            State::Off(..) => WATCHFUL_ROUNDS,
        };
        let is_due = self.last_asked.is_none_or(|then| round >= then + pause);
        if is_due {
            self.last_asked = Some(round);
        }
        is_due
    }

    fn judge(&self, others: usize, own: i64) -> State {
        let offsets = self
            .answers
            .iter()
            .map(|it| own.saturating_sub(it.origin.unwrap_or(own)));
        let mut offsets = Vec::from_iter(offsets);
        offsets.sort_unstable();
        let Some(&median) = offsets.get(offsets.len() / 2) else {
            return State::Agreed;
        };
        let agrees = |offset: &&i64| offset.saturating_mul(median.signum()) >= MIN_OFFSET;
        let (agreeing, asked) = (offsets.iter().filter(agrees).count(), offsets.len());
        match (2 * agreeing).saturating_sub(asked) {
            0 => State::Agreed,
            lead if lead >= DECISIVE_LEAD
                || 2 * agreeing > others
                || matches!(self.state, State::Off(..)) =>
            {
                State::Off(median, Verdict { agreeing, asked })
            }
            _ => State::Disputed,
        }
    }

    /// Whether there is no point in asking this peer again yet.
    pub fn has_fresh_answer(&self, peer: &NodeId, round: u64) -> bool {
        let is_fresh = |it: &Answer| it.peer == *peer && round < it.round + ANSWER_ROUNDS / 2;
        self.answers.iter().any(is_fresh)
    }

    /// Whether a question is worth a dial.
    pub fn is_in_doubt(&self) -> bool {
        self.state != State::Agreed
    }

    pub fn offset(&self) -> Option<(i64, Verdict)> {
        match self.state {
            State::Off(offset, verdict) => Some((offset, verdict)),
            State::Agreed | State::Disputed => None,
        }
    }
}
