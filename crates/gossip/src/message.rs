//! The messages, as the state machine sees them: every record in one has been verified.

use std::sync::Arc;

use peerlot_identity::{NodeId, Record, Revocation};

/// What one node says to another.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Message {
    /// Each end's first message on a link.
    Hello {
        /// The sender's own record.
        record: Arc<Record>,
        /// Random for each run, which tells a clone from the node itself.
        instance: u64,
    },
    /// Asks for a `Pong`.
    Ping,
    /// Shows that the sender is alive, and lets the asker see whether it has anything to fetch.
    Pong {
        /// A digest of every live record, if the sender holds the whole cluster; otherwise zero.
        members: u64,
        /// A digest of the sender's revocations, or zero for none.
        revocations: u64,
    },
    /// Asks for random records.
    Pull {
        /// How many.
        count: u32,
    },
    /// Asks for the records and revocations that the sender lacks.
    CatchUp {
        /// The fingerprints of those it has.
        known: Vec<u64>,
        /// The most records it wants.
        count: u32,
    },
    /// Answers a `Pull`, `CatchUp` or `Fetch`.
    Sample {
        /// Records, in random order.
        records: Vec<Arc<Record>>,
        /// Revocations.
        revocations: Vec<Revocation>,
        /// Whether another `CatchUp` would bring more.
        more: bool,
        /// Whether the cluster is larger than the sender's memory.
        partial: bool,
    },
    /// Changes, which each node passes on once.
    News {
        /// New records, leaves among them.
        records: Vec<Arc<Record>>,
        /// New revocations.
        revocations: Vec<Revocation>,
        /// Peers that are said to be silent.
        reports: Vec<Report>,
    },
    /// Asks for `Ids`. A release that has no such message takes it for a `Pull`, and so any partner
    /// may answer with a `Sample`.
    #[non_exhaustive]
    List {
        /// How many short ids.
        ids: u32,
        /// How many records, if it sends those instead.
        count: u32,
    },
    /// Answers a `List`.
    #[non_exhaustive]
    Ids {
        /// The [short ids](crate::short_id) of random peers.
        live: Vec<u64>,
        /// Those of peers that the sender has lately found silent, or seen leave.
        absent: Vec<u64>,
    },
    /// Asks for a `Sample` of the records of some of those `Ids`.
    #[non_exhaustive]
    Fetch {
        /// Their short ids.
        ids: Vec<u64>,
    },
    /// Asks for an `Opinion`. A release that has no such message takes it for a `Ping`.
    #[non_exhaustive]
    Checkup {
        /// Whether the peer should first try to dial the sender.
        dial_back: bool,
    },
    /// Answers a `Checkup`.
    #[non_exhaustive]
    Opinion {
        /// The sender's clock, in seconds since 1970.
        unix: u64,
        /// Whether the dial that was asked for got through.
        reached: Option<bool>,
    },
}

/// Hearsay that a peer is silent. It makes holders probe, and never evicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    /// The peer.
    pub subject: NodeId,
    /// The record that was probed. A newer one refutes the report, if the peer has answered at its
    /// addresses.
    pub sequence: u64,
    /// Whether the sender claims that its own probe failed, rather than passing on another's word.
    pub witnessed: bool,
}

impl Report {
    /// That this node's own probe of the record's owner has failed.
    pub(crate) fn first_hand(record: &Record) -> Self {
        Self {
            subject: record.id(),
            sequence: record.sequence(),
            witnessed: true,
        }
    }
}

impl Message {
    /// A [`List`](Self::List).
    pub fn list(ids: u32, count: u32) -> Self {
        Self::List { ids, count }
    }

    /// An [`Ids`](Self::Ids).
    pub fn ids(live: Vec<u64>, absent: Vec<u64>) -> Self {
        Self::Ids { live, absent }
    }

    /// A [`Fetch`](Self::Fetch).
    pub fn fetch(ids: Vec<u64>) -> Self {
        Self::Fetch { ids }
    }

    /// A [`Checkup`](Self::Checkup).
    pub fn checkup(dial_back: bool) -> Self {
        Self::Checkup { dial_back }
    }

    /// An [`Opinion`](Self::Opinion).
    pub fn opinion(unix: u64, reached: Option<bool>) -> Self {
        Self::Opinion { unix, reached }
    }

    /// Whether it should go as a datagram: probes repeat themselves, and must not queue.
    pub fn is_datagram(&self) -> bool {
        matches!(self, Self::Ping | Self::Pong { .. })
    }

    pub(crate) fn news(records: Vec<Arc<Record>>, reports: Vec<Report>) -> Self {
        Self::News {
            records,
            revocations: Vec::new(),
            reports,
        }
    }
}
