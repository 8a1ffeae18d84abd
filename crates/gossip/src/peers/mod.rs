//! The peer table: who is alive, suspect, down or gone. It is the only source of [`Change`].
//!
//! The sampler decides which ids are held, and this table keeps their records and states. Alive and
//! suspect peers are held. The others are tombstones, so that a replay does not bring them back.
//!
//! In a sampled cluster, a peer that leaves or fails keeps its slot in the sampler for a while. A
//! restart then costs it nothing, where it would otherwise hand its share to those who never stop.

mod addresses;
mod admission;
mod ids;
mod liveness;
mod lookup;
mod peer;
mod spot_checks;
mod start;
#[cfg(test)]
mod tests;
mod vetting;

use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{NodeId, Record};
use peerlot_rate::TokenBucket;
use peerlot_sampler::{NodeSampler, window_rounds};
use rand::Rng;
use rand::rngs::StdRng;

use crate::bounded::{BoundedMap, Map, map};
use crate::event::{CloseReason, Coverage, Event, Outbox};
use crate::limits::{MAX_TOMBSTONES, SWEEP_ROUNDS};
use crate::scope::Scopes;
use crate::{Change, ChangeKind, Config, Effect};
use addresses::AddressChecks;
pub(crate) use admission::{Arrival, Outcome};
pub(crate) use ids::Listing;
use ids::{Key, ShortIds};
use peer::Peer;
use spot_checks::SpotChecks;
use start::Sample;

/// Probe timeouts between rechecks of a peer that is down, while others vouch for it.
const RECHECK_TIMEOUTS: u32 = 10;
/// Rechecks that new records can bring forward at once. A member that signed without pause could
/// otherwise aim a stream of dials at any address.
const EARLY_RECHECKS: u32 = 2;
/// Rounds for which a peer that has left or failed keeps its slot: enough for a reboot.
const AWAY_ROUNDS: u32 = 300;
/// A partner is the longest unasked of this many, which finds the dead in half the time.
const PARTNER_CANDIDATES: usize = 4;
/// Draws in search of a peer of some kind: more than a checkup ever asks.
const MAX_DRAWS: usize = 64;

pub(crate) struct PeerTable {
    config: Config,
    rng: StdRng,
    /// This node's own record, and the scopes of its addresses.
    own: Arc<Record>,
    scopes: Scopes,
    /// It keeps records of its own only while the sample is borrowed.
    sampler: NodeSampler<Key, Option<Arc<Record>>>,
    ids_per_round: usize,
    sample: Sample,
    short_ids: ShortIds,
    /// Ids that have a slot in the sampler but are not held, each with the time since when.
    away: Map<NodeId, Duration>,
    /// The round until which an id must answer before it gets a slot.
    vetting_until: u64,
    /// The slots that may be taken unvetted at other times.
    unvetted: TokenBucket,
    spot_checks: SpotChecks,
    coverage: Coverage,
    /// Members that have become known during the reply being handled.
    new_ids: usize,
    held: Map<NodeId, Peer>,
    suspects: usize,
    tombstones: BoundedMap<NodeId, Peer>,
    /// Tombstones that someone has vouched for since their last recheck.
    vouched_for: Map<NodeId, ()>,
    addresses: AddressChecks,
    /// No held record expires before this.
    earliest_expiry: u64,
    /// Both are worked out when first needed after a change.
    digest: Option<u64>,
    successor: Option<Option<NodeId>>,
}

impl PeerTable {
    pub fn new(config: &Config, own: Arc<Record>, mut rng: StdRng) -> Self {
        let tombstones = MAX_TOMBSTONES.max(config.sampler.memory);
        let mut sampler = config.sampler.clone();
        sampler.batch = config.ids_per_round();
        Self {
            config: config.clone(),
            scopes: Scopes::of(own.addresses()),
            own,
            ids_per_round: sampler.batch,
            sampler: NodeSampler::new(sampler, &mut rng),
            sample: Sample::Own { rounds: 0 },
            short_ids: ShortIds::new(rng.next_u64()),
            away: map(rng.next_u64()),
            vetting_until: 0,
            unvetted: TokenBucket::default(),
            spot_checks: SpotChecks::default(),
            coverage: Coverage::Whole,
            held: map(rng.next_u64()),
            new_ids: 0,
            suspects: 0,
            tombstones: BoundedMap::new(tombstones, rng.next_u64()),
            vouched_for: map(rng.next_u64()),
            addresses: AddressChecks::new(config.interval, rng.next_u64()),
            earliest_expiry: u64::MAX,
            digest: None,
            successor: None,
            rng,
        }
    }

    /// Follows the node's own record, whose addresses decide which others it may dial.
    pub fn set_own(&mut self, own: Arc<Record>, out: &mut Outbox) {
        let earlier = std::mem::replace(&mut self.scopes, Scopes::of(own.addresses()));
        (self.own, self.digest) = (own, None);
        if self.scopes == earlier {
            return;
        }
        for id in Vec::from_iter(self.addresses.tracked()) {
            let record = &self.held[&id].record;
            self.addresses.rescope(record, self.scopes, out.elapsed());
            self.served_addresses_changed(id, out);
        }
    }

    pub fn round(&mut self, out: &mut Outbox) {
        // A node that is cut off must not conclude from the silence that the cluster is small.
        if self.live_count() > 0 {
            self.sampler.tick();
            self.follow_coverage(out);
            let window = window_rounds(self.sampler.population(), self.ids_per_round);
            self.short_ids.sweep_if_due(out.counters.rounds, window);
        }
        self.advance_start(out);
        self.free_slots(out);
        self.spot_checks.expire(out.counters.rounds);
        let unix = out.now.unix;
        if out.counters.rounds.is_multiple_of(SWEEP_ROUNDS) {
            let is_in_force = |_: &NodeId, peer: &mut Peer| peer.record.expires() >= unix;
            self.tombstones.retain(is_in_force);
        }
        if unix >= self.earliest_expiry {
            self.expire(|record| record.expires() <= unix, out);
            let ends = self.held.values().map(|peer| peer.record.expires());
            self.earliest_expiry = ends.fold(u64::MAX, u64::min);
        }
        self.release_due_rechecks(out);
    }

    /// Drops the held peers whose records are no longer valid.
    pub fn expire(&mut self, is_invalid: impl Fn(&Record) -> bool, out: &mut Outbox) {
        let records = self.held.values().map(|peer| &peer.record);
        for record in Vec::from_iter(records.filter(|record| is_invalid(record)).cloned()) {
            self.remove(record.id(), ChangeKind::Expired, CloseReason::Done, out);
            // The fault may be this node's clock, or a renewal that is late.
            out.emit(Event::Lost(record));
        }
    }

    /// Drops the held peers of retired authorities. Other ids must be verified afresh.
    pub fn retire(&mut self, is_retired: impl Fn(&Record) -> bool, out: &mut Outbox) {
        self.expire(is_retired, out);
        self.short_ids.clear();
    }

    pub fn revoke(&mut self, id: NodeId, out: &mut Outbox) {
        self.remove(id, ChangeKind::Revoked, CloseReason::Revoked, out);
        self.free_slot(id);
        self.tombstones.remove(&id);
        out.emit(Event::Gone(id));
    }

    /// The one place that decides between whole and sampled.
    fn follow_coverage(&mut self, out: &mut Outbox) {
        let coverage = if self.sampler.holds_everyone() && !self.is_borrowing() {
            Coverage::Whole
        } else {
            Coverage::Sampled
        };
        if std::mem::replace(&mut self.coverage, coverage) != coverage {
            out.emit(Event::CoverageChanged(coverage));
            // A node that holds everyone has no use for short ids.
            self.short_ids.clear();
            for peer in self.held.values().filter(|_| coverage == Coverage::Sampled) {
                self.short_ids.verify(&peer.record);
            }
        }
    }

    /// Stops holding a peer, if it is held, and has its links closed.
    fn remove(&mut self, id: NodeId, kind: ChangeKind, reason: CloseReason, out: &mut Outbox) {
        match self.sampler.get_mut(&Key(id)) {
            Some(kept) if self.coverage == Coverage::Sampled => {
                *kept = None;
                self.away.entry(id).or_insert(out.elapsed());
            }
            _ => self.free_slot(id),
        }
        self.short_ids.forget(&id);
        self.release(id, kind, out);
        out.emit(Event::Disconnect(id, reason));
    }

    fn free_slot(&mut self, id: NodeId) {
        self.sampler.remove(&Key(id));
        self.away.shift_remove(&id);
    }

    /// Frees the slots of those who have been away too long, or that nobody is competing for.
    fn free_slots(&mut self, out: &Outbox) {
        let longest = self.config.interval * AWAY_ROUNDS;
        self.away.retain(|&id, &mut since| {
            let is_kept = self.coverage == Coverage::Sampled && out.elapsed() < since + longest;
            if !is_kept {
                self.sampler.remove(&Key(id));
            }
            is_kept
        });
    }

    /// Says whether the peer was held.
    fn release(&mut self, id: NodeId, kind: ChangeKind, out: &mut Outbox) -> bool {
        let Some(peer) = self.held.swap_remove(&id) else {
            return false;
        };
        self.suspects -= usize::from(!peer.is_alive());
        self.addresses.forget(id);
        out.emit(Event::Released(id));
        self.changed(kind, peer.record, out);
        true
    }

    fn changed(&mut self, kind: ChangeKind, record: Arc<Record>, out: &mut Outbox) {
        (self.digest, self.successor) = (None, None);
        let hidden = self.addresses.hidden(&record).collect();
        out.effect(Effect::Changed(Change {
            kind,
            record,
            hidden,
        }));
    }
}
