//! One simulated machine: its key, its node if that is running, and its faults.

use std::sync::Arc;
use std::time::Duration;

use peerlot_gossip::{LinkId, Node};
use peerlot_identity::{Certificate, NodeKey, Record};

use crate::attack::Member;

pub struct Host {
    /// Boxed, since every event reads a host and few need its key.
    pub key: Box<NodeKey>,
    /// A liar's latest record, or an honest member's first, which is what liars replay.
    pub record: Arc<Record>,
    /// The last leave that an honest member signed, which liars keep.
    pub last_leave: Option<Arc<Record>>,
    pub node: Option<Box<Node>>,
    pub seeds: Vec<Member>,
    pub clock_offset: i64,
    pub stalled_until: Duration,
    /// Whether a firewall drops the dials that come in.
    pub firewalled: bool,
    pub(super) bytes_sent: u64,
    pub(super) ends: Vec<End>,
    pub(super) withheld: Vec<Member>,
    /// The node's next deadline, and the earliest timer event in the queue.
    pub(super) deadline: Duration,
    pub(super) timer: Option<Duration>,
    /// Link ids of earlier runs are below this, so that their events miss.
    pub(super) link_base: u64,
}

/// One end of a link, or a dial.
#[derive(Clone, Copy)]
pub(super) struct End {
    pub(super) link: LinkId,
    pub(super) peer: Member,
    /// What the peer calls the link; `None` while dialling and towards liars.
    pub(super) peer_link: Option<LinkId>,
    pub(super) last_arrival: Duration,
}

impl Host {
    pub(super) fn new(key: NodeKey, record: Record) -> Self {
        Self {
            key: Box::new(key),
            record: Arc::new(record),
            last_leave: None,
            node: None,
            seeds: Vec::new(),
            clock_offset: 0,
            stalled_until: Duration::ZERO,
            firewalled: false,
            bytes_sent: 0,
            ends: Vec::new(),
            withheld: Vec::new(),
            deadline: Duration::ZERO,
            timer: None,
            link_base: 0,
        }
    }

    pub(super) fn end(&mut self, link: LinkId) -> Option<&mut End> {
        self.ends.iter_mut().find(|end| end.link == link)
    }

    pub(super) fn take_end(&mut self, link: LinkId) -> Option<End> {
        self.ends
            .iter()
            .position(|end| end.link == link)
            .map(|place| self.ends.swap_remove(place))
    }

    pub(super) fn certificate(&self) -> &Certificate {
        self.node
            .as_ref()
            .map_or(&self.record, |node| node.record())
            .certificate()
    }
}
