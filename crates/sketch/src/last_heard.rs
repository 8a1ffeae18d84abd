//! A Count-Min sketch of time: how long ago each key was last heard.
//!
//! As in [`CountMin`](crate::CountMin), each row hashes a key to one cell and the least cell is the
//! estimate. A cell holds the latest round in which any of its keys was heard, so a collision can
//! only make a key look more recent than it is. The gaps reported for one key therefore add up to
//! no more than the time that has passed, however often it is heard.
//!
//! The sketch forgets by generations. It writes to the current one and falls back on the one
//! before. Each has its own hash functions, so no collision lasts, and is sized from the number of
//! keys in its predecessor, which the share of empty cells reveals (linear counting, Whang,
//! Vander-Zanden and Taylor, 1990).

use crate::hash::column;

const DEPTH: usize = LastHeard::DEPTH;
/// Wide enough that a few dozen keys are counted almost exactly.
const MIN_WIDTH: usize = 512;
/// Bounds the sketch at 64 MiB, which suits two million keys.
const MAX_WIDTH: usize = 1 << 22;
/// How much wider a generation is than one that was outgrown. Growing twice in a row forgets keys.
const GROWTH: usize = 4;

/// Remembers the round in which each key was last heard, for one to two generations.
#[derive(Clone)]
pub struct LastHeard {
    round: u64,
    current: Generation,
    previous: Generation,
}

#[derive(Clone)]
struct Generation {
    number: u64,
    began: u64,
    width: usize,
    /// Zero for never; otherwise one more than the rounds between `began` and the last write.
    cells: Vec<u16>,
    occupied: usize,
}

impl LastHeard {
    /// Rows in a generation. At two cells a key, 2% of keys share their cell in all four.
    pub const DEPTH: usize = 4;
    /// The most rounds that a generation can last, since a cell has 16 bits.
    pub const MAX_SPAN: u64 = u16::MAX as u64 - 1;

    /// An empty sketch at round zero.
    pub fn new() -> Self {
        Self::expecting(0)
    }

    /// The same, with room for this many distinct keys. Each time a sketch outgrows its room it
    /// forgets some, and undercounts until it has heard them again.
    pub fn expecting(distinct: usize) -> Self {
        Self {
            round: 0,
            current: Generation::new(1, 0, Self::width_for(distinct)),
            previous: Generation::new(0, 0, 1),
        }
    }

    /// Cells in a row, for this many distinct keys.
    pub fn width_for(distinct: usize) -> usize {
        distinct.saturating_mul(2).clamp(MIN_WIDTH, MAX_WIDTH)
    }

    /// The size of both generations, once they have settled on this many distinct keys.
    pub fn bytes_for(distinct: usize) -> usize {
        2 * DEPTH * Self::width_for(distinct) * size_of::<u16>()
    }

    /// Notes a sighting, and returns the rounds since the key's last one. A key that the sketch
    /// does not remember counts as last heard when its memory begins.
    #[inline(always)]
    pub fn hear(&mut self, key: u64) -> u64 {
        let since_memory_began = self.round - self.previous.began;
        self.hear_again(key).unwrap_or(since_memory_began)
    }

    /// Like [`hear`](Self::hear), but returns `None` for a key that the sketch does not remember.
    #[inline(always)]
    pub fn hear_again(&mut self, key: u64) -> Option<u64> {
        let last = self
            .current
            .write(key, self.round)
            .or_else(|| self.previous.read(key));
        // Over half full means 0.7 keys a cell: the population has outgrown this generation.
        if self.current.occupied * 2 > self.current.cells.len() && self.current.width < MAX_WIDTH {
            self.begin_generation((self.current.width * GROWTH).min(MAX_WIDTH));
        }
        last.map(|last| self.round - last)
    }

    /// Brings the cells of these keys into the processor's cache. Their loads overlap here, and would
    /// not if each waited for the last key to be dealt with.
    #[inline]
    pub fn prefetch(&self, keys: &[u64]) {
        let places = keys.iter().flat_map(|&key| self.current.places(key));
        std::hint::black_box(places.fold(0, |all, place| all | self.current.cells[place]));
    }

    /// The chance that a key which was never heard is not taken for one that was.
    pub fn recognises_new_keys(&self) -> f64 {
        let misses = |generation: &Generation| {
            let occupied = generation.occupied as f64 / generation.cells.len() as f64;
            1.0 - (occupied * occupied) * (occupied * occupied)
        };
        misses(&self.current) * misses(&self.previous)
    }

    /// Whether the key, or others in each of its cells, was heard in either generation.
    pub fn remembers(&self, key: u64) -> bool {
        self.current.read(key).is_some() || self.previous.read(key).is_some()
    }

    /// Starts the next round, and a new generation if the current one has lasted `span` rounds.
    pub fn tick(&mut self, span: u64) {
        self.round += 1;
        if self.round - self.current.began >= span.min(Self::MAX_SPAN) {
            self.begin_generation(Self::width_for(self.current.distinct() as usize));
        }
    }

    /// An estimate of the distinct keys heard lately.
    pub fn distinct(&self) -> f64 {
        self.current.distinct().max(self.previous.distinct())
    }

    /// An estimate of the distinct keys heard in the last `rounds` rounds, or `None` if the current
    /// generation is younger than that.
    pub fn distinct_within(&self, rounds: u64) -> Option<f64> {
        let oldest = self.age().checked_sub(rounds)?;
        let cells = self.current.cells.iter();
        let occupied = cells.filter(|&&cell| u64::from(cell) > oldest).count();
        Some(self.current.distinct_if(occupied))
    }

    /// The rounds since the current generation began.
    pub fn age(&self) -> u64 {
        self.round - self.current.began
    }

    /// The number of the current generation.
    pub fn generation(&self) -> u64 {
        self.current.number
    }

    /// The size of the cells now allocated.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.current.cells[..]) + size_of_val(&self.previous.cells[..])
    }

    #[cold]
    fn begin_generation(&mut self, width: usize) {
        let next = Generation::new(self.current.number + 1, self.round, width);
        self.previous = std::mem::replace(&mut self.current, next);
    }
}

impl Default for LastHeard {
    fn default() -> Self {
        Self::new()
    }
}

impl Generation {
    fn new(number: u64, began: u64, width: usize) -> Self {
        Self {
            number,
            began,
            width,
            cells: vec![0; DEPTH * width],
            occupied: 0,
        }
    }

    #[inline]
    fn places(&self, key: u64) -> [usize; DEPTH] {
        let first_salt = self.number * DEPTH as u64;
        std::array::from_fn(|row| {
            row * self.width + column(key, first_salt + row as u64, self.width)
        })
    }

    #[inline]
    fn round_of(&self, cell: u16) -> Option<u64> {
        cell.checked_sub(1)
            .map(|offset| self.began + u64::from(offset))
    }

    #[inline(never)]
    fn read(&self, key: u64) -> Option<u64> {
        self.round_of(
            self.places(key)
                .map(|place| self.cells[place])
                .into_iter()
                .min()?,
        )
    }

    /// Returns what `read` would have returned before the write.
    #[inline]
    fn write(&mut self, key: u64, round: u64) -> Option<u64> {
        let stamp = (round - self.began + 1) as u16;
        let mut least = u16::MAX;
        let mut filled = 0;
        let (places, cells) = (self.places(key), &mut self.cells[..]);
        for place in places {
            let old = std::mem::replace(&mut cells[place], stamp);
            filled += usize::from(old == 0);
            least = least.min(old);
        }
        self.occupied += filled;
        self.round_of(least)
    }

    fn distinct(&self) -> f64 {
        self.distinct_if(self.occupied)
    }

    fn distinct_if(&self, occupied: usize) -> f64 {
        let empty = (self.cells.len() - occupied).max(1);
        self.width as f64 * libm::log(self.cells.len() as f64 / empty as f64)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn gaps_add_up_to_the_time_passed_whatever_the_rate() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut sketch = LastHeard::new();
        let mut totals = vec![0; 1000];
        let rounds = 5000;
        for _ in 0..rounds {
            sketch.tick(250);
            for draw in 0..132 {
                // The first hundred keys are heard about thirty times as often as the others.
                let key = rng.random_range(0..if draw < 100 { 100 } else { 1000 });
                totals[key] += sketch.hear(key as u64);
            }
        }
        assert!(totals.iter().all(|&total| total <= rounds));
        let quiet_mean = totals[100..].iter().sum::<u64>() / 900;
        assert!(quiet_mean > rounds * 98 / 100, "{quiet_mean}");
    }

    #[test]
    fn it_grows_and_shrinks_with_the_population() {
        let mut sketch = LastHeard::new();
        for population in [10, 50_000, 300] {
            for _ in 0..8 {
                sketch.tick(2);
                for key in 0..population {
                    sketch.hear(key);
                }
            }
            let error = sketch.distinct() / population as f64 - 1.0;
            assert!(error.abs() < 0.03, "{population}: {}", sketch.distinct());
            assert!(sketch.bytes() <= LastHeard::bytes_for(population as usize) * 5 / 4);
        }
    }

    #[test]
    fn it_tells_new_keys_and_counts_recent_ones() {
        let mut sketch = LastHeard::expecting(2000);
        (0..1500).for_each(|key| _ = sketch.hear(key));
        (0..10).for_each(|_| sketch.tick(100));
        let (mut expected, mut found) = (0.0, 0.0);
        for key in 1500..2500 {
            expected += sketch.recognises_new_keys();
            found += f64::from(sketch.hear_again(key).is_none());
        }
        // About 25 are mistaken, give or take 5.
        assert!(expected < 990.0 && (found - expected).abs() < 20.0);
        assert!((sketch.distinct_within(5).unwrap() - 1000.0).abs() < 30.0);
        assert_eq!(sketch.distinct_within(11), None);
    }

    #[test]
    fn a_generation_ends_before_its_stamps_overflow() {
        let mut sketch = LastHeard::new();
        for _ in 0..3 * LastHeard::MAX_SPAN {
            sketch.tick(u64::MAX);
            assert_eq!(sketch.hear(7), 1);
        }
    }
}
