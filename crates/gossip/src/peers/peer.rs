//! One peer, and the states that it goes through. `docs/architecture.md` draws them.

use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::Record;
use peerlot_rate::TokenBucket;

#[derive(Clone, Copy, Debug)]
pub(super) enum State {
    /// Held, and served.
    Alive,
    /// Held, but kept out of the draws until it answers.
    Suspect { since: Duration, cause: Suspicion },
    /// A tombstone: it stayed silent. A signature shows only that its key is in use, so nothing but
    /// an answer to this node brings it back.
    Down(Rechecks),
    /// A tombstone: it signed a leave. A newer record brings it back, or if it `was_silent`, makes
    /// it `Down`. `last_live` is the fingerprint of the record that the leave replaced.
    Left {
        was_silent: bool,
        last_live: Option<u64>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Suspicion {
    MissedProbe,
    /// None of its addresses may be served.
    NoAddress,
}

/// When a peer that is down is dialled again.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rechecks {
    pub down_since: Duration,
    pub not_before: Duration,
    /// Limits how often a new record brings that forward.
    pub early: TokenBucket,
}

impl Rechecks {
    pub fn since(down_since: Duration) -> Self {
        Self {
            down_since,
            ..Self::default()
        }
    }
}

pub(super) struct Peer {
    pub record: Arc<Record>,
    pub state: State,
    pub answered_at: Option<Duration>,
    /// When it was last this node's partner.
    pub asked_at: Option<Duration>,
    /// Whether it has answered this node at the addresses that it now gives.
    pub proven: bool,
    /// The round in which it was admitted.
    pub admitted_in: u64,
    /// Whether it seems to have been dead by then.
    pub is_replay: bool,
}

impl Peer {
    pub fn new(record: Arc<Record>, state: State) -> Self {
        Self {
            record,
            state,
            answered_at: None,
            asked_at: None,
            proven: false,
            admitted_in: 0,
            is_replay: false,
        }
    }

    pub fn is_alive(&self) -> bool {
        matches!(self.state, State::Alive)
    }

    /// Whether the last that this node's own probes found was silence.
    pub fn is_silent(&self) -> bool {
        match self.state {
            State::Alive => false,
            State::Suspect { .. } | State::Down(_) => true,
            State::Left { was_silent, .. } => was_silent,
        }
    }

    /// The fingerprint by which a node that has missed its departure still knows it.
    pub fn last_live(&self) -> Option<u64> {
        match self.state {
            State::Left { last_live, .. } => last_live,
            _ => Some(self.record.fingerprint()),
        }
    }
}
