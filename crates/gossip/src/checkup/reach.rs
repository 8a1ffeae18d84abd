//! Whether peers can dial this node.
//!
//! One call that arrives is proof, which no liar can take back. So the node counts as unreachable
//! only when none has, and most of the peers that it asked to dial it say that they failed. Liars
//! can keep honest peers too busy to try, so one that says nothing counts against that.

use std::collections::VecDeque;

use peerlot_identity::NodeId;

use super::{DECISIVE_LEAD, Verdict};

/// Rounds after a start or a move in which peers call by themselves, so that no test is needed.
const FIRST_TEST_ROUNDS: u64 = 6;
/// Rounds for which a proof is trusted, and the fewest if others say that this node is silent.
const PROOF_ROUNDS: u64 = 600;
const DOUBTED_PROOF_ROUNDS: u64 = 15;
/// Rounds that the first peer has to itself, since it nearly always gets through.
const HEAD_START_ROUNDS: u64 = 2;
/// Peers asked in each round after that, and in one test.
const ASKED_PER_ROUND: usize = 2;
const MAX_ASKED: usize = 63;
/// Rounds after which a test that has no verdict ends, as among peers of an older release. One that
/// only lacks witnesses, as with a small memory, gets six times as long.
const TEST_ROUNDS: u64 = 30;
/// Rounds between the questions of a node that is unreachable.
const RETEST_ROUNDS: u64 = 4;
/// Peers remembered as dialled lately. A firewall lets those call back, so their calls prove nothing.
const RECENT_DIALS: usize = 128;

pub(super) struct ReachTest {
    state: State,
    witnesses: Vec<Witness>,
    dialled: VecDeque<NodeId>,
}

#[derive(Clone, Copy)]
enum State {
    /// Reachable as far as is known, since one round and until another.
    Trusted {
        since: u64,
        until: u64,
    },
    Testing {
        since: u64,
    },
    Unreachable(Verdict),
}

struct Witness {
    peer: NodeId,
    called: bool,
    failed: bool,
}

impl ReachTest {
    pub fn new() -> Self {
        Self {
            state: Self::untested(0),
            witnesses: Vec::new(),
            dialled: VecDeque::new(),
        }
    }

    fn untested(round: u64) -> State {
        let (since, until) = (round, round + FIRST_TEST_ROUNDS);
        State::Trusted { since, until }
    }

    fn trust(&mut self, since: u64) {
        let until = since + PROOF_ROUNDS;
        self.state = State::Trusted { since, until };
        self.witnesses.clear();
    }

    /// The node advertises other addresses.
    pub fn moved(&mut self, round: u64) {
        self.state = Self::untested(round);
        self.witnesses.clear();
    }

    /// Someone reports this node as silent.
    pub fn doubted(&mut self) {
        if let State::Trusted { since, until } = &mut self.state {
            *until = (*since + DOUBTED_PROOF_ROUNDS).min(*until);
        }
    }

    pub fn dialled(&mut self, peer: NodeId) {
        if self.dialled.len() == RECENT_DIALS {
            self.dialled.pop_front();
        }
        self.dialled.push_back(peer);
    }

    /// A peer has opened a link to this node.
    pub fn called(&mut self, peer: NodeId, round: u64) {
        match self.state {
            // It may have come to the seeds' address, or an old one, so only a test ends a doubt.
            State::Trusted { since, until } if until == since + PROOF_ROUNDS => {
                if since != round && !self.dialled.contains(&peer) {
                    self.trust(round);
                }
            }
            State::Trusted { .. } => {}
            State::Testing { .. } | State::Unreachable(_) => {
                let witness = self.witnesses.iter_mut().find(|it| it.peer == peer);
                witness.into_iter().for_each(|it| it.called = true);
            }
        }
    }

    /// What the peer said last time stands until it answers.
    pub fn asked(&mut self, peer: NodeId) {
        let earlier = self.witnesses.iter().position(|it| it.peer == peer);
        let failed = earlier.is_some_and(|position| self.witnesses.remove(position).failed);
        if self.witnesses.len() == MAX_ASKED {
            self.witnesses.remove(0);
        }
        let called = false;
        self.witnesses.push(Witness {
            peer,
            called,
            failed,
        });
    }

    pub fn answer(&mut self, peer: NodeId, reached: bool, round: u64) {
        match self.witnesses.iter_mut().find(|it| it.peer == peer) {
            Some(witness) if reached && witness.called => self.trust(round),
            Some(witness) => witness.failed = !reached,
            None => {}
        }
    }

    /// Judges the answers, among `others` members, and says how many more peers to ask.
    pub fn round(&mut self, others: usize, round: u64) -> usize {
        let agreeing = self.witnesses.iter().filter(|it| it.failed).count();
        let asked = self.witnesses.len();
        let lead = (2 * agreeing).saturating_sub(asked);
        match self.state {
            State::Trusted { until, .. } if round >= until && others > 0 => {
                self.state = State::Testing { since: round };
                return 1;
            }
            State::Trusted { .. } => {}
            State::Testing { .. }
                if lead >= DECISIVE_LEAD || (lead > 0 && 2 * agreeing > others) =>
            {
                self.state = State::Unreachable(Verdict { agreeing, asked });
            }
            State::Testing { since } if round < since + HEAD_START_ROUNDS => {}
            State::Testing { since }
                if round < since + TEST_ROUNDS * if lead > 0 { 6 } else { 1 } =>
            {
                return ASKED_PER_ROUND.min(MAX_ASKED - asked);
            }
            // The latest witness may yet answer.
            State::Unreachable(_) if 2 * agreeing + 1 >= asked => {
                return usize::from(round.is_multiple_of(RETEST_ROUNDS));
            }
            State::Testing { .. } | State::Unreachable(_) => self.trust(round),
        }
        0
    }

    /// Whether there is no point in asking this peer now.
    pub fn has_asked(&self, peer: &NodeId) -> bool {
        matches!(self.state, State::Testing { .. })
            && self.witnesses.iter().any(|it| it.peer == *peer)
    }

    pub fn verdict(&self) -> Option<Verdict> {
        match self.state {
            State::Unreachable(verdict) => Some(verdict),
            State::Trusted { .. } | State::Testing { .. } => None,
        }
    }
}
