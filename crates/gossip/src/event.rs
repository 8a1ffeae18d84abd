//! What the machines say to each other. None of them calls another: each puts events in the
//! [`Outbox`], and `node/route.rs` takes every event to the machines that it concerns.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{NodeId, Record};

use crate::{Counters, Effect, LinkId, Message, Notice, Now, Refusal};

/// Why a link is closed. `Farewell` is its released name.
pub(crate) type CloseReason = crate::Farewell;

/// Why a link exists, which decides how long it is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The other end dialled.
    Inbound,
    /// To an address that the operator named. Once it has sent its records, it becomes `Gossip`.
    Seed,
    /// The same, to a peer that failed or was remembered from an earlier run.
    LostPeer,
    /// To a random peer, for exchanges and news. The newest few are kept.
    Gossip,
    /// To see whether a peer or an address answers. Kept only if it leads to the successor.
    Probe,
    /// To an address in a record of this node's own key.
    CloneCheck,
    /// To ask a peer how this node looks from there.
    Checkup,
    /// To find out, for a peer that asked, whether it can be dialled.
    DialBack,
    /// To see whether a member whose turn has come is alive.
    Vetting,
}

impl Purpose {
    pub fn is_join(self) -> bool {
        matches!(self, Self::Seed | Self::LostPeer)
    }
}

/// An established link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LinkInfo {
    pub id: LinkId,
    pub purpose: Purpose,
    pub remote: SocketAddr,
    pub peer: NodeId,
    pub opened: Duration,
}

impl LinkInfo {
    /// Whether an answer on this link shows that the record's owner can be reached where it says.
    pub fn vouches_for(&self, record: &Record) -> bool {
        self.peer == record.id() && record.addresses().contains(&self.remote)
    }
}

/// Whether the memory holds the whole cluster, or a sample of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Coverage {
    Whole,
    Sampled,
}

/// What a node asks its peers about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Question {
    /// What time is it?
    Clock,
    /// Can you dial me?
    Reach,
}

/// Something that has happened in one machine, or that it needs done.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    // Requests, from any machine.
    Dial {
        purpose: Purpose,
        address: SocketAddr,
        expect: NodeId,
    },
    Close(LinkId, CloseReason),
    /// Probe this peer, with time for a handshake.
    Probe(NodeId),

    // From the link pool.
    /// A link or a dial has ended. A dial for which there was no room has no id.
    LinkEnded {
        link: Option<LinkId>,
        purpose: Purpose,
        peer: Option<NodeId>,
        greeted: bool,
    },

    // From the node's own record.
    Signed {
        spread: bool,
    },

    // From the peer table.
    Admitted {
        peer: NodeId,
        has_returned: bool,
        just_signed: bool,
    },
    /// The peer is no longer held.
    Released(NodeId),
    /// Its links are of no more use either.
    Disconnect(NodeId, CloseReason),
    /// It failed or expired, and may yet come back.
    Lost(Arc<Record>),
    /// It left or was revoked, and is not to be looked for.
    Gone(NodeId),
    /// A peer that was suspect, or down, has answered.
    Recovered {
        was_suspect: bool,
    },
    /// A held peer signed new addresses, or signed anything while it was suspect.
    SignedAgain {
        peer: NodeId,
        suspect: bool,
    },
    /// There is reason to think that a peer that is down is back.
    Recheck {
        peer: NodeId,
        down_since: Duration,
    },
    CoverageChanged(Coverage),
    /// The node is done serving its seeds' samples. These records have slots waiting for them.
    OwnSampleReady(Vec<Arc<Record>>),
    /// These records came in a reply whose other members have turned out to be alive.
    SpotCheckPassed(Vec<Arc<Record>>),

    // From the failure detector.
    /// A probe is due to ping or dial, which depends on whether there is a link.
    ProbeDue(NodeId),
    /// Dial a probed peer at its best address, its second best, and so on.
    ProbeDial {
        peer: NodeId,
        attempt: usize,
        purpose: Purpose,
    },
    CancelDials(NodeId),
    /// `reported` says that someone else had found the peer silent first.
    ProbeFailed {
        peer: NodeId,
        reported: bool,
    },
    /// A peer has been suspect for too long.
    GiveUp(NodeId),
    /// Dial a peer that is down.
    DialDown(NodeId),

    // From bootstrap.
    /// Callers may enter the memory from now on.
    FirstJoinEnded,
    /// Dial one of these addresses, unless there is a link to the peer.
    DialLost(NodeId, Vec<SocketAddr>),

    // From dissemination.
    /// Open a gossip link to a random peer.
    NewPartner,
    /// Compare digests over the gossip link that has been quiet longest.
    Exchange,
    /// Ask for what this node lacks, with room for `count` records.
    CatchUp {
        link: LinkId,
        count: usize,
    },
    /// A request has gone out on this link.
    AwaitReply(LinkId),
    /// A seed or lost peer has sent all that there was room for. `behind` says that this node
    /// should have known some of it already.
    Synced {
        link: LinkId,
        behind: bool,
    },

    // From the checkup.
    /// Find a peer to ask, other than those asked lately.
    NeedWitness(Question),
}

/// The time of the input being handled, and everything that comes of it.
pub(crate) struct Outbox {
    pub now: Now,
    pub counters: Counters,
    events: VecDeque<Event>,
    effects: VecDeque<Effect>,
}

impl Outbox {
    pub fn new(now: Now) -> Self {
        Self {
            now,
            counters: Counters::default(),
            events: VecDeque::new(),
            effects: VecDeque::new(),
        }
    }

    /// The clock that timers run on.
    pub fn elapsed(&self) -> Duration {
        self.now.elapsed
    }

    pub fn emit(&mut self, event: Event) {
        self.events.push_back(event);
    }

    pub fn effect(&mut self, effect: Effect) {
        self.effects.push_back(effect);
    }

    pub fn send(&mut self, link: LinkId, message: Message) {
        self.effect(Effect::Send { link, message });
    }

    pub fn notify(&mut self, notice: Notice) {
        self.effect(Effect::Notice(notice));
    }

    pub fn refuse(&mut self, reason: Refusal) {
        self.counters.refuse(reason, 1);
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }
}
