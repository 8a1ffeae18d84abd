//! What a driver can ask a node, without changing it.

use std::net::SocketAddr;
use std::sync::Arc;

use peerlot_identity::{NodeId, Record};

use super::Node;
use crate::event::Purpose;
use crate::limits::MAX_LOST_PEERS;
use crate::{Counters, LinkId, Profile, Remembered, Verdict};

impl Node {
    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.own.record().id()
    }

    /// The node's current record.
    pub fn record(&self) -> &Arc<Record> {
        self.own.record()
    }

    /// What the node now says about itself.
    pub fn profile(&self) -> &Profile {
        self.own.profile()
    }

    /// Where another process answers with this node's key, if one does.
    pub fn clone_at(&self) -> Option<SocketAddr> {
        self.own.clone_at()
    }

    /// Whether most of the peers asked say that they cannot dial this node, and none has got through.
    pub fn unreachable(&self) -> Option<Verdict> {
        self.checkup.unreachable()
    }

    /// The seconds by which this node's clock is ahead of most of the peers asked, or if negative
    /// behind them. `None` unless that is five minutes or more.
    pub fn clock_offset(&self) -> Option<(i64, Verdict)> {
        self.checkup.clock_offset()
    }

    /// Whether a dial tests a peer's address for it, and should come from a new UDP socket. From the
    /// usual one, the peer's firewall would take it for an answer, and let it through.
    pub fn needs_fresh_port(&self, link: LinkId) -> bool {
        self.links.purpose(link) == Some(Purpose::DialBack)
    }

    /// Every peer that a draw could return.
    pub fn peers(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.peers.all_served()
    }

    /// The record of a peer that a draw could return.
    pub fn peer(&self, id: &NodeId) -> Option<&Arc<Record>> {
        self.peers.served(id)
    }

    /// The addresses in [`peers`](Self::peers) that should not be served: those in a scope that this
    /// node does not dial, and those where the key has not answered it. Each peer has another.
    pub fn hidden_addresses(&self) -> impl Iterator<Item = (NodeId, SocketAddr)> {
        self.peers.hidden_addresses()
    }

    /// The peers that are held but kept out of draws, because they missed a probe.
    pub fn withheld_count(&self) -> usize {
        self.peers.suspect_count()
    }

    /// The peers that failed or expired during this run, and are still being looked for.
    pub fn lost_count(&self) -> usize {
        self.bootstrap.lost_in_this_run()
    }

    /// The estimated number of members, this node included.
    pub fn population(&self) -> usize {
        1 + self.peers.population()
    }

    /// Whether a key is known to be revoked.
    pub fn is_revoked(&self, id: &NodeId) -> bool {
        self.trust.is_revoked(id)
    }

    /// The keys known to be revoked.
    pub fn revocation_count(&self) -> usize {
        self.trust.revoked_count()
    }

    /// Whether a seed at `address` is to be dialled now. It is not if it is this node, is being
    /// dialled, or is a live peer that is not due to be asked again.
    pub fn is_worth_dialling(&self, address: SocketAddr) -> bool {
        let now = self.out.elapsed();
        let owner = self.bootstrap.seed_owner(address, now);
        let is_own = owner == Some(self.id()) || self.record().addresses().contains(&address);
        let is_live =
            || owner.is_some_and(|id| self.peer(&id).is_some()) || self.peers.is_occupied(address);
        !is_own
            && !self.links.is_joining_at(address)
            && (self.bootstrap.asks_live_seeds(now) || !is_live())
    }

    /// The established links.
    pub fn link_count(&self) -> usize {
        self.links.established().count()
    }

    /// The totals so far.
    pub fn counters(&self) -> &Counters {
        &self.out.counters
    }

    /// The totals, for the refusals that the driver and [`Intake`](crate::Intake) count.
    pub fn counters_mut(&mut self) -> &mut Counters {
        &mut self.out.counters
    }

    /// What to store for the next run.
    pub fn remembered(&self) -> Remembered {
        let held = self.peers.all_held().take(MAX_LOST_PEERS / 2);
        let held = held.map(|record| (record.id(), record.addresses().to_vec()));
        let mut peers = Vec::from_iter(self.bootstrap.lost().chain(held));
        let revocations = self.trust.revocations();
        Remembered {
            sequence: self.own.record().sequence(),
            peers: peers.split_off(peers.len().saturating_sub(MAX_LOST_PEERS)),
            revocations: revocations.map(|(_, it)| it.clone()).collect(),
            sampling: self.dissemination.is_partial(),
        }
    }

    /// The entries in every table that churn or peers can add to, to show that they stay bounded.
    pub fn table_entries(&self) -> usize {
        self.peers.entries()
            + self.links.entries()
            + self.detector.entries()
            + self.dissemination.entries()
            + self.bootstrap.entries()
            + self.revocation_count()
    }

    /// The size of the sampler's sketch and of the table of verified ids, which are all that grows with
    /// the cluster.
    pub fn sketch_bytes(&self) -> usize {
        self.peers.sketch_bytes()
    }
}
