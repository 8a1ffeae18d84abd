//! Whether the node's peers are a true picture of its cluster, which `require_healthy` asks.
//!
//! They are not while its table fills, after a start or after it was cut off. And a node that is
//! cut off withholds its peers one by one, which at first looks like their deaths. What tells the
//! two apart is whether anyone else is still heard.

use std::time::Duration;

use peerlot_gossip::Remembered;
use peerlot_identity::NodeId;

/// Rounds for which a node in doubt waits to hear from anyone. In a sampled cluster it may look for
/// a partner only that often.
const SILENCE_ROUNDS: u32 = 3;
/// And the probe timeouts on top, which are what a handshake gets.
const SILENCE_TIMEOUTS: u32 = 3;
/// Probe timeouts without a further peer, after which those still missing are taken to be gone.
/// It is the longest pause between attempts on seeds and lost peers.
const QUIET_TIMEOUTS: u32 = 4;
/// Probe timeouts after which a table that never stops growing counts as filled.
const FILL_TIMEOUTS: u32 = 15;
/// Probe timeouts for which a restarted node that knows of nobody waits to be called. It may have
/// stopped before it saved its peers.
const CALLER_TIMEOUTS: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Ready,
    /// Peers have been withheld while nobody was heard.
    InDoubt,
    /// It has yet to reach its cluster and learn the members, for the first time or again.
    Joining,
}

/// What the verdict needs to know of the node.
pub struct Facts<'a> {
    /// The peers that a draw could return.
    pub served: usize,
    pub is_served: &'a dyn Fn(&NodeId) -> bool,
    pub memory: usize,
    /// Whether any peer has stopped answering in this run, and is still tried.
    pub has_lost_peers: bool,
    /// Whether any seed or earlier peer may yet answer.
    pub is_searching: &'a dyn Fn() -> bool,
    /// The peers as of the last `Ready`.
    pub last_ready: &'a dyn Fn() -> Vec<NodeId>,
}

pub struct Readiness {
    timeout: Duration,
    interval: Duration,
    last_heard: Duration,
    state: State,
}

enum State {
    Joining(Join),
    Ready,
    /// Nobody has been heard since a peer was withheld. It `is_draining` if others have followed.
    Silent {
        since: Duration,
        is_draining: bool,
    },
    /// Such a drain has ended at `heard`, and its peers have a moment to answer again.
    Recovering {
        since: Duration,
        heard: Duration,
    },
}

#[derive(Default)]
struct Join {
    /// The peers that it had before. Once all are back, there is nothing to wait for.
    expected: Vec<NodeId>,
    /// When a peer first finished telling it of the members.
    synced: Option<Duration>,
    served: usize,
    last_growth: Duration,
    /// From when having nobody to look for makes it a cluster of one.
    alone_from: Duration,
}

impl Readiness {
    pub fn new(probe_timeout: Duration, interval: Duration, remembered: &Remembered) -> Self {
        let has_run_before = remembered.sequence > 0;
        Self {
            timeout: probe_timeout,
            interval,
            last_heard: Duration::ZERO,
            state: State::Joining(Join {
                expected: remembered.peers.iter().map(|&(id, _)| id).collect(),
                alone_from: probe_timeout * CALLER_TIMEOUTS * u32::from(has_run_before),
                ..Join::default()
            }),
        }
    }

    /// Notes a message from a peer, and says whether the verdict may have changed.
    pub fn heard(&mut self, now: Duration, ends_exchange: bool) -> bool {
        self.last_heard = now;
        match &mut self.state {
            &mut State::Silent {
                since,
                is_draining: true,
            } => {
                self.state = State::Recovering { since, heard: now };
            }
            State::Silent { .. } => self.state = State::Ready,
            State::Joining(join) if ends_exchange && join.synced.is_none() => {
                join.synced = Some(now);
            }
            _ => return false,
        }
        true
    }

    /// Notes that a peer has missed a probe.
    pub fn withheld(&mut self, now: Duration) {
        // A probe lasts a timeout, so a node that is cut off has heard nothing for about that long.
        if now < self.last_heard + self.timeout / 2 {
            return;
        }
        match &mut self.state {
            State::Ready => {
                self.state = State::Silent {
                    since: now,
                    is_draining: false,
                }
            }
            State::Joining(join) => join.synced = None,
            // Peers that die together are withheld together.
            State::Silent { since, is_draining } => {
                *is_draining |= now >= *since + self.timeout / 2
            }
            &mut State::Recovering { since, .. } => {
                self.state = State::Silent {
                    since,
                    is_draining: true,
                };
            }
        }
    }

    pub fn judge(&mut self, now: Duration, facts: &Facts) -> Verdict {
        let has_lost_all = facts.served == 0 && facts.has_lost_peers;
        let is_cut_off = match self.state {
            State::Joining(_) => false,
            State::Ready | State::Recovering { .. } => has_lost_all,
            State::Silent { since, .. } => {
                let patience = self.timeout * SILENCE_TIMEOUTS + self.interval * SILENCE_ROUNDS;
                has_lost_all || now >= since + patience
            }
        };
        if is_cut_off {
            self.state = State::Joining(Join {
                expected: (facts.last_ready)(),
                ..Join::default()
            });
        }
        let is_done = match &mut self.state {
            State::Joining(join) => join.is_done(now, self.timeout, facts),
            State::Recovering { heard, .. } => {
                now >= *heard + self.timeout * QUIET_TIMEOUTS
                    || (facts.last_ready)().iter().all(facts.is_served)
            }
            State::Ready | State::Silent { .. } => false,
        };
        if is_done {
            self.state = State::Ready;
        }
        match self.state {
            State::Joining(_) => Verdict::Joining,
            State::Ready => Verdict::Ready,
            State::Silent { .. } | State::Recovering { .. } => Verdict::InDoubt,
        }
    }
}

impl Join {
    fn is_done(&mut self, now: Duration, timeout: Duration, facts: &Facts) -> bool {
        if std::mem::replace(&mut self.served, facts.served) < facts.served {
            self.last_growth = now;
        }
        if facts.served == 0 {
            self.synced = None;
            return now >= self.alone_from && !facts.has_lost_peers && !(facts.is_searching)();
        }
        self.synced.is_some_and(|synced| {
            facts.served >= facts.memory
                || self.expected.iter().all(facts.is_served)
                || now >= synced.max(self.last_growth) + timeout * QUIET_TIMEOUTS
                || now >= synced + timeout * FILL_TIMEOUTS
        })
    }
}

#[cfg(test)]
mod tests {
    use peerlot_identity::NodeKey;

    use super::Verdict::*;
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn id(n: u8) -> NodeId {
        NodeKey::from_seed([n; 32]).id()
    }

    /// A node whose peers are the first `served` of an endless list.
    struct Node {
        readiness: Readiness,
        has_lost_peers: bool,
        is_searching: bool,
        last_ready: u8,
    }

    impl Node {
        fn start(sequence: u64, remembered: u8) -> Self {
            let remembered = Remembered {
                sequence,
                peers: (0..remembered).map(|n| (id(n), Vec::new())).collect(),
                ..Remembered::default()
            };
            Self {
                readiness: Readiness::new(SECOND, SECOND, &remembered),
                has_lost_peers: false,
                is_searching: true,
                last_ready: 0,
            }
        }

        fn ready_with(served: u8) -> Self {
            let mut node = Self::start(0, 0);
            node.hear(0, true);
            assert_eq!(node.at(0, served), Ready);
            node
        }

        fn hear(&mut self, second: u32, ends_exchange: bool) {
            self.readiness.heard(SECOND * second, ends_exchange);
        }

        fn withhold(&mut self, second: u32) {
            self.has_lost_peers = true;
            self.readiness.withheld(SECOND * second);
        }

        fn at(&mut self, second: u32, served: u8) -> Verdict {
            let facts = Facts {
                served: served.into(),
                is_served: &|wanted| (0..served).any(|n| id(n) == *wanted),
                memory: 100,
                has_lost_peers: self.has_lost_peers,
                is_searching: &|| self.is_searching,
                last_ready: &|| (0..self.last_ready).map(id).collect(),
            };
            let verdict = self.readiness.judge(SECOND * second, &facts);
            if verdict == Ready {
                self.last_ready = served;
            }
            verdict
        }
    }

    #[test]
    fn a_new_node_is_ready_once_its_seed_has_sent_the_last_page() {
        let mut node = Node::start(0, 0);
        assert_eq!(node.at(60, 0), Joining);
        node.hear(61, false);
        assert_eq!([node.at(61, 1), node.at(99, 50)], [Joining; 2]);
        node.hear(99, true);
        assert_eq!(node.at(99, 60), Ready);
    }

    #[test]
    fn a_cluster_of_one_is_ready_at_once_or_after_a_restart_once_nobody_calls() {
        for (sequence, early) in [(0, Ready), (7, Joining)] {
            let mut node = Node::start(sequence, 0);
            node.is_searching = false;
            assert_eq!([node.at(0, 0), node.at(5, 0)], [early, Ready]);
        }
    }

    #[test]
    fn a_restarted_node_waits_for_its_old_peers_while_more_keep_coming() {
        let restarted = || {
            let mut node = Node::start(7, 5);
            node.hear(1, true);
            assert_eq!([node.at(1, 1), node.at(4, 2)], [Joining; 2]);
            node
        };
        assert_eq!(restarted().at(4, 5), Ready);
        let mut node = restarted();
        assert_eq!([node.at(7, 2), node.at(8, 2)], [Joining, Ready]);
    }

    #[test]
    fn neither_endless_joins_nor_a_new_sample_keep_a_node_waiting() {
        let mut node = Node::start(7, 200);
        node.hear(0, true);
        let ready = (0..50).find(|&second| node.at(second.into(), second + 1) == Ready);
        assert_eq!(ready, Some(15));

        let mut node = Node::start(7, 200);
        node.hear(0, true);
        assert_eq!(node.at(0, 100), Ready);
    }

    #[test]
    fn a_death_is_believed_as_soon_as_anyone_else_is_heard() {
        let mut node = Node::ready_with(5);
        node.hear(10, false);
        node.withhold(10);
        assert_eq!(node.at(10, 4), Ready);
        node.withhold(12);
        assert_eq!(node.at(12, 3), InDoubt);
        node.hear(12, false);
        assert_eq!(node.at(12, 3), Ready);
    }

    #[test]
    fn after_a_short_cut_the_doubt_lasts_until_the_peers_are_back_or_have_had_time() {
        for (second, served) in [(14, 5), (17, 3)] {
            let mut node = Node::ready_with(5);
            node.withhold(10);
            node.withhold(12);
            node.hear(13, false);
            assert_eq!([node.at(13, 3), node.at(second, served)], [InDoubt, Ready]);
        }
    }

    #[test]
    fn a_node_that_is_cut_off_is_not_ready_from_its_first_loss_until_its_peers_are_back() {
        let mut node = Node::ready_with(5);
        for (second, served, verdict) in [(10, 4, InDoubt), (12, 2, InDoubt), (16, 1, Joining)] {
            node.withhold(second);
            assert_eq!(node.at(second, served), verdict);
        }
        assert_eq!([node.at(60, 1), node.at(99, 0)], [Joining; 2]);
        node.hear(100, true);
        assert_eq!([node.at(100, 1), node.at(101, 5)], [Joining, Ready]);
    }

    #[test]
    fn a_node_whose_peers_all_left_is_ready_and_one_whose_last_died_once_that_is_revoked() {
        assert_eq!(Node::ready_with(1).at(10, 0), Ready);

        let mut node = Node::ready_with(1);
        node.withhold(10);
        assert_eq!(node.at(10, 0), Joining);
        (node.has_lost_peers, node.is_searching) = (false, false);
        assert_eq!(node.at(11, 0), Ready);
    }
}
