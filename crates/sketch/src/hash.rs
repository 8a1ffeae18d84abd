//! Keyed hashing of ids, and the step from a key to a sketch's cell.

use std::hash::{Hash, Hasher};

use rand::Rng;
use siphasher::sip::SipHasher13;

/// SipHash-1-3 under a secret key.
#[derive(Clone)]
pub struct IdHasher([u64; 2]);

impl IdHasher {
    /// Draws a fresh key.
    pub fn new(rng: &mut impl Rng) -> Self {
        Self([rng.next_u64(), rng.next_u64()])
    }

    /// The key of any hashable id.
    #[inline]
    pub fn hash_value(&self, id: &impl Hash) -> u64 {
        // Made afresh, so that the compiler knows it has no bytes buffered.
        let mut hasher = SipHasher13::new_with_keys(self.0[0], self.0[1]);
        id.hash(&mut hasher);
        hasher.finish()
    }
}

/// Scrambles a key under a salt, with SplitMix64's constants (Steele, Lea and Flood, 2014).
#[inline]
pub(crate) fn mix(key: u64, salt: u64) -> u64 {
    let mut bits = key.wrapping_add(salt.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// The column of `key` in a row of `width` cells. Each salt gives an independent row.
#[inline]
pub(crate) fn column(key: u64, salt: u64, width: usize) -> usize {
    ((u128::from(mix(key, salt)) * width as u128) >> 64) as usize
}
