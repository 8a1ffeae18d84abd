//! The table of a node's links and dials.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{Certificate, NodeId, Record};

/// The name of one link or dial. A node never uses one twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

/// Why a link exists, which decides how long it is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The other end dialled.
    Inbound,
    /// To a seed or a lost peer. Once it has sent its records, it becomes `Gossip`.
    Join,
    /// To a random peer, for pulls and news. The newest few are kept.
    Gossip,
    /// To see whether a peer or an address answers. Kept only if that peer is the one being watched.
    Probe,
    /// To an address that a record of this node's own key names.
    Twin,
}

/// A request that awaits its `Sample`.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub count: usize,
    pub catch_up: bool,
}

pub(crate) struct Link {
    pub id: LinkId,
    pub purpose: Purpose,
    pub remote: SocketAddr,
    /// Whether the operator named the address.
    to_seed: bool,
    /// Unknown only while a seed is being dialled.
    pub peer: Option<NodeId>,
    /// Present once the handshake is done.
    pub certificate: Option<Certificate>,
    pub greeting: Option<Arc<Record>>,
    /// Whether the peer was a newcomer when it greeted. Counting it as a caller hides that.
    pub from_newcomer: bool,
    pub opened: Duration,
    pub last_heard: Duration,
    /// When to give up on the dial, or on the answer that the link exists for.
    pub deadline: Option<Duration>,
    pub request: Option<Request>,
    /// Whether the next matching digest stands for a reply of random records.
    pub exchanging: bool,
    pub next_catch_up: Duration,
    /// Catch-ups in a row that brought nothing.
    pub fruitless: u32,
}

impl Link {
    pub fn is_up(&self) -> bool {
        self.certificate.is_some()
    }

    /// Whether the peer is a seed that is yet to send its sample, which is trusted to be fair.
    pub fn is_joining_seed(&self) -> bool {
        self.to_seed && self.purpose == Purpose::Join
    }

    /// Whether an answer on this link shows that the record's owner can be reached where it says.
    pub fn vouches_for(&self, record: &Record) -> bool {
        self.peer == Some(record.id()) && record.addresses().contains(&self.remote)
    }
}

/// Oldest first. A node has a handful, so scanning beats hashing.
#[derive(Default)]
pub(crate) struct Links {
    links: Vec<Link>,
    issued: u64,
}

impl Links {
    pub fn add(
        &mut self,
        now: Duration,
        purpose: Purpose,
        remote: SocketAddr,
        peer: Option<NodeId>,
    ) -> &mut Link {
        self.issued += 1;
        self.links.push_mut(Link {
            id: LinkId(self.issued),
            purpose,
            remote,
            peer,
            to_seed: purpose == Purpose::Join && peer.is_none(),
            certificate: None,
            greeting: None,
            from_newcomer: false,
            opened: now,
            last_heard: now,
            deadline: None,
            request: None,
            exchanging: false,
            next_catch_up: now,
            fruitless: 0,
        })
    }

    pub fn get(&self, id: LinkId) -> Option<&Link> {
        self.links.iter().find(|link| link.id == id)
    }

    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.links.iter_mut().find(|link| link.id == id)
    }

    pub fn remove(&mut self, id: LinkId) -> Option<Link> {
        let position = self.links.iter().position(|link| link.id == id)?;
        Some(self.links.remove(position))
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Link> + Clone {
        self.links.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.links.iter_mut()
    }

    pub fn count(&self, wanted: impl Fn(&Link) -> bool) -> usize {
        self.links.iter().filter(|link| wanted(link)).count()
    }

    /// The ids of some links, for a caller that goes on to change the table.
    pub fn select(&self, wanted: impl Fn(&Link) -> bool) -> Vec<LinkId> {
        self.links
            .iter()
            .filter(|link| wanted(link))
            .map(|link| link.id)
            .collect()
    }

    /// The newest established link that vouches for the record.
    pub fn to(&self, record: &Record) -> Option<LinkId> {
        self.links
            .iter()
            .rev()
            .find(|link| link.is_up() && link.vouches_for(record))
            .map(|link| link.id)
    }
}
