//! Short ids, which a sampled cluster exchanges in place of records.
//!
//! A short id is counted only if this node has verified a record of it that has not yet expired, so
//! an invented one never is. For any other, and for one whose turn has come, it fetches the record.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use foldhash::fast::FixedState;
use peerlot_identity::{NodeId, Record};
use rand::seq::index;

use super::PeerTable;
use super::peer::{Peer, State};
use crate::ListedId;
use crate::bounded::BoundedMap;
use crate::event::Outbox;
use crate::limits::MAX_CORRECTIONS;
use crate::records::short_id;

/// Ids whose turn has come, and whose record is awaited. The sampler's pace bounds them too.
const MAX_DUE: usize = 256;
/// Rounds for which a departure is news worth listing. By then its holders have all heard or found it.
const ABSENT_ROUNDS: u32 = 60;

/// An id as the sampler sees it: it hashes as its short form does, so both count as one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Key(pub NodeId);

impl Hash for Key {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        short_id(&self.0).hash(state);
    }
}

pub(super) struct ShortIds {
    verified: HashMap<u64, Verified, FixedState>,
    /// Each with the sweep in which it won. A liar that lists an honest id and withholds its record
    /// thus only delays the admission, until an honest partner lists it.
    due: BoundedMap<u64, u32>,
    /// Sweeps so far, one in each window of the sampler.
    sweeps: u32,
    next_sweep: u64,
}

/// Times are Unix seconds, which fit until 2106. After that every listed id is fetched.
#[derive(Default)]
struct Verified {
    sequence: u64,
    issued: u32,
    expires: u32,
    heard_in_sweep: u32,
}

/// What came of a list of short ids.
pub(crate) struct Listing {
    pub heard: Vec<ListedId>,
    /// The ids to fetch, the most wanted first.
    pub wanted: Vec<u64>,
}

impl ShortIds {
    pub fn new(seed: u64) -> Self {
        Self {
            verified: HashMap::with_hasher(FixedState::with_seed(seed)),
            due: BoundedMap::new(MAX_DUE, seed),
            sweeps: 0,
            next_sweep: 0,
        }
    }

    /// Notes a live record that has passed every check, and says whether its id is new here.
    pub fn verify(&mut self, record: &Record) -> bool {
        let narrow = |unix| u32::try_from(unix).unwrap_or(u32::MAX);
        let known = self.verified.len();
        let verified = self.verified.entry(short_id(&record.id())).or_default();
        // A replay of an older record must not shorten what a newer one has earned.
        verified.sequence = verified.sequence.max(record.sequence());
        verified.issued = verified.issued.max(narrow(record.issued()));
        verified.expires = verified.expires.max(narrow(record.expires()));
        verified.heard_in_sweep = self.sweeps;
        self.verified.len() > known
    }

    /// Whether a newer record of the same member has been verified.
    pub fn has_later(&self, record: &Record) -> bool {
        let verified = self.verified.get(&short_id(&record.id()));
        verified.is_some_and(|it| it.sequence > record.sequence())
    }

    /// Whether this id's turn has come. It is then used up.
    pub fn take_turn(&mut self, id: &NodeId) -> bool {
        !self.due.is_empty() && self.due.remove(&short_id(id)).is_some()
    }

    pub fn forget(&mut self, id: &NodeId) {
        self.verified.remove(&short_id(id));
        self.take_turn(id);
    }

    pub fn clear(&mut self) {
        self.verified.clear();
        self.verified.shrink_to_fit();
        self.due.retain(|_, _| false);
    }

    /// Forgets what has not been heard for a `window` or two, which bounds both tables.
    pub fn sweep_if_due(&mut self, round: u64, window: u64) {
        if round >= self.next_sweep {
            let sweeps = self.sweeps;
            self.verified
                .retain(|_, it| it.heard_in_sweep + 1 >= sweeps);
            self.due.retain(|_, &mut won| won == sweeps);
            (self.sweeps, self.next_sweep) = (sweeps + 1, round + window);
        }
    }

    pub fn bytes(&self) -> usize {
        self.verified.capacity() * size_of::<(u64, Verified)>()
    }
}

impl PeerTable {
    /// Gives the verified ones among a partner's short ids to the sampler.
    pub fn hear_ids(&mut self, ids: &[u64], out: &mut Outbox) -> Listing {
        let own = short_id(&self.own.id());
        let (mut heard, mut unknown) = (Vec::with_capacity(ids.len()), Vec::new());
        let sweep = self.short_ids.sweeps;
        for &id in ids.iter().filter(|&&id| id != own) {
            match self.short_ids.verified.get_mut(&id) {
                Some(verified) if u64::from(verified.expires) > out.now.unix => {
                    verified.heard_in_sweep = sweep;
                    let issued = verified.issued.into();
                    heard.push(ListedId { id, issued });
                }
                _ => unknown.push(id),
            }
        }
        out.counters.ids_heard += heard.len() as u64;
        self.sample.note_replied(heard.len());
        for position in (self.sampler).hear_short(heard.iter().map(|it| it.id), &mut self.rng) {
            if !self.has_slot(heard[position].id) {
                self.short_ids.due.entry(heard[position].id, || sweep);
            }
        }
        // These are reported as heard when their records come.
        let is_due = |listed: &mut ListedId| self.short_ids.due.contains_key(&listed.id);
        let mut due = Vec::from_iter(heard.extract_if(.., is_due).map(|listed| listed.id));
        due.append(&mut unknown);
        Listing { heard, wanted: due }
    }

    /// Turns come seldom, so a scan will do.
    fn has_slot(&self, short: u64) -> bool {
        let mut keys = self.sampler.memory().iter();
        keys.any(|(key, _)| short_id(&key.0) == short)
    }

    /// The records that this node offers to its partners: its own sample, even while it still serves
    /// its seeds'. Otherwise a cluster that forms would pass that one sample round and round.
    fn offered(&self, position: usize) -> Option<&Arc<Record>> {
        if self.sample.is_borrowed() {
            return self.sampler.memory().get_index(position)?.1.as_ref();
        }
        let (_, peer) = self.held.get_index(position)?;
        peer.is_alive().then_some(&peer.record)
    }

    fn offered_len(&self) -> usize {
        match self.sample.is_borrowed() {
            true => self.sampler.memory().len(),
            false => self.held.len(),
        }
    }

    /// Up to `count` distinct short ids, chosen at random.
    pub fn list_ids(&mut self, count: usize) -> Vec<u64> {
        let size = self.offered_len();
        let drawn = (count < size).then(|| index::sample(&mut self.rng, size, count));
        let short = |position| self.offered(position).map(|it| short_id(&it.id()));
        match drawn {
            Some(drawn) => drawn.into_iter().filter_map(short).collect(),
            None => (0..size).filter_map(short).collect(),
        }
    }

    /// The offered records that have one of these short ids.
    pub fn fetch(&self, mut ids: Vec<u64>) -> Vec<Arc<Record>> {
        ids.sort_unstable();
        let offered = (0..self.offered_len()).filter_map(|position| self.offered(position));
        let wanted = offered.filter(|it| ids.binary_search(&short_id(&it.id())).is_ok());
        wanted.cloned().collect()
    }

    /// The short ids of peers that this node has lately found silent, or seen leave.
    pub fn list_absent(&self, out: &Outbox) -> Vec<u64> {
        let is_suspect = |(_, peer): &(_, &Peer)| matches!(peer.state, State::Suspect { .. });
        let suspects = self.held.iter().filter(is_suspect).take(self.suspects);
        let lately = self.config.interval * ABSENT_ROUNDS;
        let away = self.away.iter().rev();
        let away = away.take_while(|&(_, &since)| out.elapsed() < since + lately);
        let departed = away
            .map(|(id, _)| id)
            .filter(|id| self.tombstones.contains_key(*id));
        let absent = suspects.map(|(id, _)| id).chain(departed);
        absent.take(MAX_CORRECTIONS).map(short_id).collect()
    }

    /// A served peer among those that a partner lists as absent. Checking one costs a handshake, so
    /// one is all that a list can ask for.
    pub fn first_served_among(&self, absent: &[u64]) -> Option<NodeId> {
        let absent = &absent[..absent.len().min(MAX_CORRECTIONS)];
        let mut held = self.held.iter().take_while(|_| !absent.is_empty());
        let named = held.find(|(id, peer)| absent.contains(&short_id(id)) && peer.is_alive());
        named.map(|(&id, _)| id)
    }
}
