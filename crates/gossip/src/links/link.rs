//! One link, and the states that it goes through.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{AuthorityId, NodeId, Record};

use crate::LinkId;
use crate::event::{LinkInfo, Purpose};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// The handshake is under way.
    Dialling { deadline: Duration },
    /// The link exists only to see the other end's greeting.
    AwaitingHello { deadline: Duration },
    /// A request has gone out.
    AwaitingReply { deadline: Duration },
    /// Nothing is owed on it.
    Idle,
}

pub(super) struct Link {
    pub id: LinkId,
    pub purpose: Purpose,
    pub remote: SocketAddr,
    pub state: State,
    /// Unknown only while a seed is being dialled.
    pub peer: Option<NodeId>,
    /// The signer and the end of the certificate that the handshake showed.
    pub certified: Option<(AuthorityId, u64)>,
    pub greeting: Option<Arc<Record>>,
    /// The links that its peer has opened lately, as far as they were counted.
    pub calls: u32,
    pub opened: Duration,
    pub last_heard: Duration,
}

impl Link {
    pub fn is_up(&self) -> bool {
        !matches!(self.state, State::Dialling { .. })
    }

    /// `None` while it is being dialled.
    pub fn info(&self) -> Option<LinkInfo> {
        Some(LinkInfo {
            id: self.id,
            purpose: self.purpose,
            remote: self.remote,
            peer: self.peer.filter(|_| self.is_up())?,
            opened: self.opened,
        })
    }

    /// A dial that the peer asked for runs its course, whatever this node's own probes find.
    pub fn is_dial_to(&self, peer: NodeId) -> bool {
        !self.is_up() && self.peer == Some(peer) && self.purpose != Purpose::DialBack
    }

    /// Whether it leads to the record's owner, at one of the record's addresses.
    pub fn leads_to(&self, record: &Record) -> bool {
        self.peer == Some(record.id()) && record.addresses().contains(&self.remote)
    }

    pub fn deadline(&self) -> Option<Duration> {
        let mut state = self.state;
        state.deadline_mut().copied()
    }
}

impl State {
    pub fn deadline_mut(&mut self) -> Option<&mut Duration> {
        match self {
            Self::Dialling { deadline }
            | Self::AwaitingHello { deadline }
            | Self::AwaitingReply { deadline } => Some(deadline),
            Self::Idle => None,
        }
    }
}
