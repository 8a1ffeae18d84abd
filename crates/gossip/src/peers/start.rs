//! Whose sample a node serves: its own, or for its first rounds in a large cluster, its seeds'.
//!
//! A node's own sample is a reservoir of everyone that it has heard. Liars are heard first, so that
//! is slanted until it has heard nearly everyone. Its seeds' samples are fair at once, but are the
//! same for all who join, and one may be a lie. So it serves theirs, merged, while it builds its own.

use std::sync::Arc;

use peerlot_identity::Record;
use peerlot_sampler::Strategy;
use rand::RngExt;

use super::PeerTable;
use super::ids::Key;
use crate::ChangeKind;
use crate::event::{Event, Outbox};

/// Rounds with peers, after which a node no longer takes a seed's word or sample.
const YOUNG_ROUNDS: u64 = 4;
/// Its own sample is ready once replies have named each id this often on average. With 30% of them
/// from liars, nine honest members in ten have then been heard.
const SIGHTINGS_UNTIL_READY: usize = 4;
/// And not before this round, since a cluster that is forming looks small at first.
const MIN_BORROWED_ROUNDS: u64 = 16;
/// Partners that never reply can put that off by at most this many rounds for each memory's worth of
/// ids, which is four times what it takes.
const MAX_ROUNDS_PER_MEMORY: usize = 8;

#[derive(Clone, Copy)]
pub(super) enum Sample {
    /// The table holds what the sampler holds. It has had peers for this many rounds.
    Own { rounds: u64 },
    /// The table holds a reservoir of what the seeds have sent, and the sampler keeps its own records.
    Borrowed {
        rounds: u64,
        from_seeds: usize,
        from_replies: usize,
    },
}

impl Sample {
    pub fn is_borrowed(self) -> bool {
        matches!(self, Self::Borrowed { .. })
    }

    /// Counts the ids in a reply.
    pub fn note_replied(&mut self, ids: usize) {
        if let Self::Borrowed { from_replies, .. } = self {
            *from_replies += ids;
        }
    }
}

impl PeerTable {
    /// Whether the node serves its seeds' samples.
    pub fn is_borrowing(&self) -> bool {
        self.sample.is_borrowed()
    }

    /// Whether a seed's whole sample is of use.
    pub fn takes_seed_samples(&self) -> bool {
        let (Sample::Own { rounds } | Sample::Borrowed { rounds, .. }) = self.sample;
        rounds < YOUNG_ROUNDS
    }

    /// A seed, or the last run, says that the cluster is larger than the memory.
    pub fn presume_large_cluster(&mut self, out: &mut Outbox) {
        if !self.takes_seed_samples() {
            return;
        }
        self.sampler.presume_more_ids_than_fit();
        self.follow_coverage(out);
        if !self.is_borrowing() && self.config.sampler.strategy == Strategy::Default {
            for (&id, peer) in &self.held {
                if let Some(kept) = self.sampler.get_mut(&Key(id)) {
                    *kept = Some(peer.record.clone());
                }
            }
            self.sample = Sample::Borrowed {
                rounds: 0,
                from_seeds: self.held.len(),
                from_replies: 0,
            };
        }
    }

    /// Whether a record from a seed takes a place in the borrowed sample, which this makes.
    pub(super) fn borrows_next(&mut self, out: &mut Outbox) -> bool {
        let Sample::Borrowed { from_seeds, .. } = &mut self.sample else {
            return false;
        };
        *from_seeds += 1;
        if self.held.len() < self.config.sampler.memory {
            return true;
        }
        let place = self.rng.random_range(0..*from_seeds);
        let displaced = self.held.get_index(place).map(|(&id, _)| id);
        displaced.is_some_and(|id| self.release(id, ChangeKind::Rotated, out))
    }

    pub(super) fn advance_start(&mut self, out: &mut Outbox) {
        let (population, live) = (self.sampler.population(), self.live_count());
        match &mut self.sample {
            Sample::Own { rounds } => *rounds += u64::from(live > 0),
            // Nobody has answered yet, so there is nothing to choose between.
            Sample::Borrowed { .. } if population == 0 => {}
            Sample::Borrowed {
                rounds,
                from_replies,
                ..
            } => {
                *rounds += 1;
                let patience =
                    MAX_ROUNDS_PER_MEMORY * population / self.config.sampler.memory.max(1);
                let is_ready = *from_replies >= SIGHTINGS_UNTIL_READY * population;
                let wait = match live {
                    0 => YOUNG_ROUNDS,
                    _ if is_ready => MIN_BORROWED_ROUNDS,
                    _ => MIN_BORROWED_ROUNDS + patience as u64,
                };
                if *rounds >= wait {
                    self.sample = Sample::Own { rounds: *rounds };
                    self.serve_own_sample(out);
                }
            }
        }
    }

    /// The sampler's records have waited for a while, so they go through every check again.
    fn serve_own_sample(&mut self, out: &mut Outbox) {
        let is_borrowed = |id: &_| self.sampler.memory().get(&Key(*id)).is_none();
        for id in Vec::from_iter(self.held.keys().copied().filter(is_borrowed)) {
            self.release(id, ChangeKind::Rotated, out);
        }
        let mut records: Vec<Arc<Record>> = Vec::new();
        for key in Vec::from_iter(self.sampler.memory().iter().map(|(&key, _)| key)) {
            let kept = self.sampler.get_mut(&key).and_then(Option::take);
            if !self.held.contains_key(&key.0) {
                // Its slot is freed in time if it fails them.
                self.away.entry(key.0).or_insert(out.elapsed());
                records.extend(kept);
            }
        }
        out.emit(Event::OwnSampleReady(records));
    }
}
