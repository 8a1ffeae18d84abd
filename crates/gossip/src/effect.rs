//! What a node asks of its driver, and what it tells it.

use std::net::SocketAddr;
use std::sync::Arc;

use peerlot_identity::{NodeId, Record};

use crate::Message;

/// The name of one link or dial. A node never uses one twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

/// One thing for the driver to do or know.
#[derive(Debug)]
#[non_exhaustive]
pub enum Effect {
    /// Open a link, and report the outcome with `connected` or `closed`. If
    /// [`needs_fresh_port`](crate::Node::needs_fresh_port) says so, dial from a new UDP socket.
    Dial {
        /// The name that the link will go by.
        link: LinkId,
        /// Where to dial.
        address: SocketAddr,
        /// The key that must answer; any member's will do for a seed.
        expect: Option<NodeId>,
    },
    /// Send a message.
    Send {
        /// An established link.
        link: LinkId,
        /// The message.
        message: Message,
    },
    /// Close a link once its messages are out, or give up a dial. The node has forgotten it.
    Close {
        /// The link.
        link: LinkId,
        /// What to tell the other end.
        farewell: Farewell,
    },
    /// Look the seeds up afresh, and pass every address to `dial_seeds`.
    ResolveSeeds,
    /// The peers that a draw could return have changed.
    Changed(Change),
    /// The sampler was given these ids, for whoever watches the stream for bias.
    Heard {
        /// Who sent them.
        relay: NodeId,
        /// One record a sighting.
        records: Vec<Arc<Record>>,
    },
    /// The same, for members that a partner named by their short ids.
    #[non_exhaustive]
    HeardIds {
        /// Who sent them.
        relay: NodeId,
        /// One a sighting.
        ids: Vec<ListedId>,
    },
    /// Something that the operator may want to know.
    Notice(Notice),
}

/// A member that a partner named, and of which this node has verified a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListedId {
    /// Its [`short_id`](crate::short_id).
    pub id: u64,
    /// When that record was signed.
    pub issued: u64,
}

/// Why a link is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Farewell {
    /// It is no longer needed.
    Done,
    /// The other end did not answer in time.
    TimedOut,
    /// There are too many links.
    Busy,
    /// The other end's key is revoked.
    Revoked,
    /// The other end's certificate has expired, or its authority is no longer trusted.
    Untrusted,
    /// The other end broke the protocol.
    Misbehaved,
}

/// A change to the peers that a draw could return.
#[derive(Clone, Debug)]
pub struct Change {
    /// What happened.
    pub kind: ChangeKind,
    /// The peer's latest record.
    pub record: Arc<Record>,
    /// Those of its addresses that should not be served. If that is all of them, `Unresponsive`
    /// is the kind of this change or of the peer's next.
    pub hidden: Vec<SocketAddr>,
}

/// What happened to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// It entered the sample.
    Added,
    /// It signed a newer record, or one of its addresses was hidden or restored.
    Updated,
    /// It answered again after `Unresponsive`.
    Recovered,
    /// It made room for another. Nothing is wrong with it.
    Rotated,
    /// It missed a probe, and is withheld from draws.
    Unresponsive,
    /// It stayed silent after `Unresponsive`.
    Failed,
    /// It signed a leave.
    Left,
    /// Its record or certificate ran out, or its authority is no longer trusted.
    Expired,
    /// The authority revoked its key.
    Revoked,
}

/// An event that concerns this node itself.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Notice {
    /// A seed or lost peer answered. The record is this node's own if it dialled itself.
    Reached {
        /// The link that was dialled.
        link: LinkId,
        /// Who answered.
        record: Arc<Record>,
    },
    /// The node signed a record, so there is a new sequence number to store.
    Signed,
    /// Peers held a newer record from an earlier run with this key, which a new one now replaces.
    Superseded,
    /// Another process answers with this node's key at this address.
    CloneFound(SocketAddr),
    /// That process no longer answers.
    CloneGone,
    /// A key, perhaps this node's own, is newly known to be revoked.
    Revocation(NodeId),
}
