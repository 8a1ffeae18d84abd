//! Min-wise slots, the memory of both rivals: each keeps the id that ranks lowest under its own
//! secret seed, so repetition does not help an id. Reseeding the slots in turn gives turnover.

use rand::{Rng, RngExt};

use crate::attack::Member;
use crate::sim::Served;

/// Entries that the pace may run ahead by. The rush of a cold start is forgiven beyond this.
const MAX_DEBT: f64 = 8.0;

pub struct Slots {
    owner: Member,
    ids: Vec<Member>,
    seeds: Vec<u64>,
    ranks: Vec<u64>,
    /// Basalt's count of how often each slot's id was seen or contacted.
    pub hits: Vec<u32>,
    reseeds: usize,
    /// For each id, one more than `reseeds` when it was last offered. Only slots reseeded since
    /// then can want it, which makes long runs cheap.
    offered: Vec<u32>,
    /// Entries that the turnover still allows.
    credit: f64,
}

fn rank(seed: u64, id: Member) -> u64 {
    let fold = |left: u64, right: u64| {
        let product = u128::from(left) * u128::from(right);
        (product >> 64) as u64 ^ product as u64
    };
    fold(fold(seed ^ u64::from(id), 0x9e37_79b9_7f4a_7c15), seed | 1)
}

impl Slots {
    pub fn new(
        owner: Member,
        count: usize,
        sample: &[Member],
        rng: &mut impl Rng,
        served: &mut Served,
    ) -> Self {
        let seeds: Vec<u64> = (0..count).map(|_| rng.random()).collect();
        let best = |&seed: &u64| {
            sample
                .iter()
                .map(|&id| (rank(seed, id), id))
                .min()
                .unwrap_or((u64::MAX, owner))
        };
        let (ranks, ids): (Vec<_>, Vec<_>) = seeds.iter().map(best).unzip();
        ids.iter().for_each(|&id| served.change(owner, id, 1));
        Self {
            owner,
            ids,
            seeds,
            ranks,
            hits: vec![1; count],
            reseeds: 0,
            offered: Vec::new(),
            credit: 0.0,
        }
    }

    pub fn ids(&self) -> &[Member] {
        &self.ids
    }

    pub fn draw(&self, count: usize, rng: &mut impl Rng) -> Vec<Member> {
        rand::seq::IndexedRandom::sample(&self.ids[..], rng, count)
            .copied()
            .collect()
    }

    pub fn offer(&mut self, id: Member, served: &mut Served) {
        for (hits, &held) in self.hits.iter_mut().zip(&self.ids) {
            *hits = hits.wrapping_add(u32::from(held == id));
        }
        if self.offered.len() <= id as usize {
            self.offered.resize(id as usize + 1, 0);
        }
        let last = std::mem::replace(&mut self.offered[id as usize], self.reseeds as u32 + 1);
        let count = self.ids.len();
        let turns = match last.checked_sub(1) {
            Some(then) if self.reseeds - (then as usize) < count => then as usize..self.reseeds,
            _ => 0..count,
        };
        for slot in turns.map(|turn| turn % count) {
            if rank(self.seeds[slot], id) < self.ranks[slot] {
                served.admissions += 1;
                self.credit = (self.credit - 1.0).max(-MAX_DEBT);
                self.fill(slot, id, served);
            }
        }
    }

    /// Reseeds the next slot whenever fewer than `turnover` ids a round have been entering.
    pub fn keep_pace(&mut self, turnover: f64, rng: &mut impl Rng, served: &mut Served) {
        self.credit += turnover;
        if self.credit >= 1.0 {
            // The new seed brings in a few ids over time; one is paid for now.
            self.credit -= 1.0;
            let slot = self.reseeds % self.ids.len();
            self.reseeds += 1;
            self.seeds[slot] = rng.random();
            served.admissions += 1;
            self.refill(slot, None, served);
        }
    }

    pub fn forget(&mut self, dead: Member, rng: &mut impl Rng, served: &mut Served) {
        for slot in 0..self.ids.len() {
            if self.ids[slot] == dead {
                self.seeds[slot] = rng.random();
                self.refill(slot, Some(dead), served);
                self.offered.clear();
            }
        }
    }

    fn refill(&mut self, slot: usize, except: Option<Member>, served: &mut Served) {
        let candidates = self.ids.iter().filter(|&&id| Some(id) != except);
        if let Some(&id) = candidates.min_by_key(|&&id| rank(self.seeds[slot], id)) {
            self.fill(slot, id, served);
        }
    }

    fn fill(&mut self, slot: usize, id: Member, served: &mut Served) {
        served.change(self.owner, std::mem::replace(&mut self.ids[slot], id), -1);
        served.change(self.owner, id, 1);
        (self.ranks[slot], self.hits[slot]) = (rank(self.seeds[slot], id), 1);
    }
}
