//! The knowledge-free node sampler: ids go in, and a bounded memory holds a fair sample of them.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::str::FromStr;

use foldhash::fast::FixedState;
use peerlot_sketch::{CountMin, IdHasher, LastHeard};
use rand::{Rng, RngExt};

use crate::{Memory, paced, paper};

/// Covers the error of the population estimate, so that a cluster that just fits is held whole.
const FIT_SLACK: f64 = 1.1;

/// The distinct ids that the first sketch has room for. While a sketch is growing, the population
/// looks small and the memory turns over too fast, which favours loud ids. That passes in a few
/// rounds if the memory is small, but would slant a large one for thousands.
fn first_guess(memory: usize) -> usize {
    if memory > 256 { memory * 8 } else { 0 }
}

/// The rule by which an id enters a full memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// In proportion to the time since it was last heard, at a set pace.
    #[default]
    Default,
    /// Algorithm 3 of the node sampling paper, as printed.
    Paper,
    /// Always. This defends against nothing, and is there to compare with.
    None,
}

/// A name that is no [`Strategy`].
#[derive(Debug, thiserror::Error)]
#[error("expected default, paper or none")]
#[non_exhaustive]
pub struct UnknownStrategy;

impl Strategy {
    /// Its name in settings and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Default => "default",
            Self::Paper => "paper",
            Self::None => "none",
        }
    }
}

impl FromStr for Strategy {
    type Err = UnknownStrategy;

    fn from_str(name: &str) -> Result<Self, UnknownStrategy> {
        [Self::Default, Self::Paper, Self::None]
            .into_iter()
            .find(|strategy| strategy.name() == name)
            .ok_or(UnknownStrategy)
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// Settings of a [`NodeSampler`]. None of them depends on the size of the cluster.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SamplerConfig {
    /// The admission rule.
    pub strategy: Strategy,
    /// The most ids held, the paper's c.
    pub memory: usize,
    /// How many ids are heard in a round, roughly.
    pub batch: usize,
    /// Admissions a round that [`Strategy::Default`] aims for.
    pub turnover: f64,
    /// Columns of the sketch of [`Strategy::Paper`], the paper's k.
    pub width: usize,
    /// Rows of the sketch of [`Strategy::Paper`], the paper's s.
    pub depth: usize,
}

impl Default for SamplerConfig {
    fn default() -> Self {
        Self {
            strategy: Strategy::Default,
            // Holds most clusters whole, in about a megabyte.
            memory: 1024,
            // About as many bytes as the handshake that precedes a pull.
            batch: 32,
            // Slower, and liars gain by honest members' churn; faster, and they gain by being loud.
            turnover: 0.3,
            // The sketch of most of the paper's experiments.
            width: 10,
            depth: 5,
        }
    }
}

/// What became of a sighting.
#[derive(Debug, PartialEq, Eq)]
pub enum Admission<K, V> {
    /// The id was in the memory already.
    Held,
    /// The id was counted and let go.
    Dropped,
    /// The id entered the memory.
    Admitted {
        /// The entry that made room for it.
        evicted: Option<(K, V)>,
    },
}

/// Keeps a sample of the ids it hears that repetition cannot slant.
///
/// Call [`hear`](Self::hear) for each id and [`tick`](Self::tick) once a round, by a clock that the
/// senders cannot hurry. Draw from [`memory`](Self::memory).
#[derive(Clone)]
pub struct NodeSampler<K, V> {
    config: SamplerConfig,
    hasher: IdHasher,
    memory: Memory<K, V>,
    last_heard: LastHeard,
    counts: Option<CountMin>,
    rate: f64,
    /// Keys that were removed but that the sketch still counts, each with its generation.
    departed: HashMap<u64, u64, FixedState>,
    round: u64,
    /// When a new id last found the memory full, until a window has passed.
    overflowed: Option<u64>,
}

impl<K: Hash + Eq, V> NodeSampler<K, V> {
    /// An empty sampler, whose secret keys come from `rng`.
    pub fn new(config: SamplerConfig, rng: &mut impl Rng) -> Self {
        let printed = config.strategy == Strategy::Paper;
        Self {
            hasher: IdHasher::new(rng),
            memory: Memory::new(config.memory, rng),
            last_heard: LastHeard::expecting(first_guess(config.memory)),
            counts: printed.then(|| CountMin::new(config.width, config.depth)),
            rate: 0.0,
            departed: HashMap::default(),
            round: 0,
            overflowed: None,
            config,
        }
    }

    /// Counts one sighting of `id`, and stores it with `value()` if it is admitted.
    #[inline]
    pub fn hear(
        &mut self,
        id: K,
        value: impl FnOnce() -> V,
        rng: &mut impl Rng,
    ) -> Admission<K, V> {
        self.consider(id, value, false, rng)
    }

    /// Like [`hear`](Self::hear), but the id takes a free slot if there is one. This is for ids that
    /// are known to be a fair sample already, such as a trusted seed's.
    pub fn hear_trusted(
        &mut self,
        id: K,
        value: impl FnOnce() -> V,
        rng: &mut impl Rng,
    ) -> Admission<K, V> {
        self.consider(id, value, true, rng)
    }

    /// Whether `id` has been heard lately. About one unheard id in twenty seems to have been.
    pub fn has_heard(&self, id: &K) -> bool {
        self.last_heard.remembers(self.hasher.hash_value(id))
    }

    #[inline]
    fn consider(
        &mut self,
        id: K,
        value: impl FnOnce() -> V,
        trusted: bool,
        rng: &mut impl Rng,
    ) -> Admission<K, V> {
        let key = self.hasher.hash_value(&id);
        if !self.departed.is_empty() {
            self.departed.remove(&key);
        }
        let gap = self.last_heard.hear(key);
        let printed_chance = self
            .counts
            .as_mut()
            .map(|counts| paper::admission_chance(counts, key));
        if self.memory.get(&id).is_some() {
            return Admission::Held;
        }
        let full = self.memory.is_full();
        if full {
            self.presume_more_ids_than_fit();
        }
        let admitted = match printed_chance {
            Some(chance) => !full || rng.random::<f64>() < chance,
            None if self.config.strategy == Strategy::None => true,
            None if trusted && !full => true,
            // In a large cluster a free slot is not for the next id to arrive: that is a liar's.
            None => paced::admits(self.rate, gap, rng.random()) || self.wants_every_id(),
        };
        if !admitted {
            return Admission::Dropped;
        }
        let evicted = self.memory.insert(id, value(), rng);
        if let Some((evicted, _)) = &evicted {
            // Otherwise an id that kept quiet while held would leave with a long gap saved up.
            self.last_heard.hear(self.hasher.hash_value(evicted));
        }
        Admission::Admitted { evicted }
    }

    /// Starts the next round.
    pub fn tick(&mut self) {
        let population = self.population();
        let window = paced::window_rounds(population, self.config.batch);
        let generation = self.last_heard.generation();
        self.last_heard.tick(window);
        if self.last_heard.generation() != generation {
            self.departed.retain(|_, &mut then| then >= generation);
        }
        self.round += 1;
        self.overflowed
            .take_if(|&mut then| self.round - then >= window);
        let depleted = self.is_depleted();
        let outside = population - self.memory.len();
        self.rate = paced::admission_rate(self.config.turnover, outside, window, depleted);
    }

    /// Takes out an id that has left the population.
    pub fn remove(&mut self, id: &K) -> Option<V> {
        let value = self.memory.remove(id)?;
        self.departed
            .insert(self.hasher.hash_value(id), self.last_heard.generation());
        Some(value)
    }

    /// The sample.
    pub fn memory(&self) -> &Memory<K, V> {
        &self.memory
    }

    /// The value of a held id, to change.
    pub fn get_mut(&mut self, id: &K) -> Option<&mut V> {
        self.memory.get_mut(id)
    }

    /// An estimate of the distinct ids in circulation; never fewer than are held.
    pub fn population(&self) -> usize {
        let heard = self.last_heard.distinct().round() as usize;
        heard
            .saturating_sub(self.departed.len())
            .max(self.memory.len())
    }

    /// Whether the memory seems to hold every id there is, rather than a sample.
    pub fn holds_everyone(&self) -> bool {
        self.overflowed.is_none()
            && self.population() as f64 <= self.memory.capacity() as f64 * FIT_SLACK
    }

    /// Whether the next new id is admitted outright, because there is room for all.
    pub fn wants_every_id(&self) -> bool {
        !self.memory.is_full() && self.holds_everyone()
    }

    /// Whether over a quarter of the memory is free.
    pub fn is_depleted(&self) -> bool {
        self.memory.len() * 4 < self.memory.capacity() * 3
    }

    /// Stops admitting ids outright, until enough has been heard to estimate the population.
    pub fn presume_more_ids_than_fit(&mut self) {
        self.overflowed = Some(self.round);
    }

    /// The size of the default strategy's sketch.
    pub fn sketch_bytes(&self) -> usize {
        self.last_heard.bytes()
    }
}
