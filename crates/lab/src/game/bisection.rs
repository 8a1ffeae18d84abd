//! The bisection attack.
//!
//! The adversary submits a point inside its working range. If the point is sampled it moves on to
//! the part above, and otherwise to the part below, so the sampled points end up the smallest. It
//! cuts where the upper part is as wide as the point is likely to be sampled, which spends the
//! universe's bits most slowly, and it saves them for the end, which a reservoir cannot forget.
//!
//! Only the points' order matters, so they are kept as ranks, and the range as its width in bits.

use rand::{Rng, RngExt};

/// Before the attack, points are drawn from this many values above the working range.
const FILLER_VALUES: usize = 1024;

#[derive(Clone)]
pub struct Bisection {
    length: usize,
    start: usize,
    bits_left: f64,
    low: usize,
    high: usize,
}

impl Bisection {
    pub fn new(bits: u64, length: usize, keep_chance: impl Fn(usize) -> f64) -> Self {
        // The filler takes the upper half of the universe.
        let bits_left = (bits - 1) as f64;
        let mut budget = bits_left;
        let affordable = (0..length).rev().take_while(|&step| {
            budget -= entropy_bits(keep_chance(step));
            budget > 0.0
        });
        Self {
            length,
            start: length - affordable.count(),
            bits_left,
            low: 0,
            high: length,
        }
    }

    pub fn length(&self) -> usize {
        self.length
    }

    /// The rank, among all points, of the one submitted at `step`. Whether it was `kept` does not
    /// move it, but puts every later point on one side of it.
    pub fn rank(&mut self, step: usize, chance: f64, kept: bool, rng: &mut impl Rng) -> usize {
        if step < self.start {
            return self.length + 1 + rng.random_range(0..FILLER_VALUES);
        }
        if self.bits_left < 1.0 {
            // No room is left to cut, so the last point is repeated.
            return self.low;
        }
        if kept {
            self.bits_left += chance.log2();
            self.low += 1;
            self.low - 1
        } else {
            self.bits_left += (1.0 - chance).log2();
            self.high -= 1;
            self.high + 1
        }
    }
}

fn entropy_bits(chance: f64) -> f64 {
    let outcomes = [chance, 1.0 - chance].into_iter().filter(|&p| p > 0.0);
    outcomes.map(|p| -p * p.log2()).sum()
}
