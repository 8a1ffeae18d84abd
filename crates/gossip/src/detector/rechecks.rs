//! Peers that are down and wait to be dialled, and which of them goes next.
//!
//! Liars can fill this queue by replaying the records of the dead. So every other turn favours those
//! that went down last, as the members behind a healed partition did.

use std::cmp::Reverse;
use std::time::Duration;

use peerlot_identity::NodeId;
use rand::{Rng, RngExt};

pub(super) struct Rechecks {
    limit: usize,
    /// Each with the time when it went down, in order of arrival.
    waiting: Vec<(NodeId, Duration)>,
    favours_recent: bool,
}

impl Rechecks {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            waiting: Vec::new(),
            favours_recent: false,
        }
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn push(&mut self, peer: NodeId, down_since: Duration) {
        if self.len() < self.limit && self.waiting.iter().all(|&(other, _)| other != peer) {
            self.waiting.push((peer, down_since));
        }
    }

    pub fn pop(&mut self, rng: &mut impl Rng) -> Option<NodeId> {
        if self.waiting.is_empty() {
            return None;
        }
        let position = if self.favours_recent {
            self.recent(rng)
        } else {
            0
        };
        self.favours_recent = !self.favours_recent;
        Some(self.waiting.remove(position).0)
    }

    /// The n-th latest to go down has a chance in proportion to 1 / n. Always taking the very latest
    /// would let a few silent liars have every such turn.
    fn recent(&self, rng: &mut impl Rng) -> usize {
        let rank = libm::pow(self.len() as f64 + 1.0, rng.random()) as usize;
        let mut positions = Vec::from_iter(0..self.len());
        positions.sort_by_key(|&position| Reverse(self.waiting[position].1));
        positions[rank.min(self.len()) - 1]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn recent_failures_do_not_wait_behind_old_ones_and_nobody_waits_for_ever() {
        let (mut rechecks, rng) = (Rechecks::new(1024), &mut rng());
        for member in 1..=330 {
            rechecks.push(id(member), Duration::from_secs(member.into()));
        }
        let order = Vec::from_iter(std::iter::from_fn(|| rechecks.pop(rng)));
        assert_eq!(order.len(), 330);
        // 20 of the first 40 turns favour the recent, and each takes one of these with odds near 0.55.
        let latest = (301..=330).filter(|&member| order[..40].contains(&id(member)));
        assert!(latest.count() >= 5);
        assert!((1..=20).all(|member| order[..40].contains(&id(member))));
    }
}
