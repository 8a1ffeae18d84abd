//! The knowledge-free node sampler: ids go in, and a bounded memory holds a fair sample of them.

use std::fmt;
use std::hash::Hash;
use std::str::FromStr;

use peerlot_sketch::{CountMin, IdHasher, LastHeard};
use rand::{Rng, RngExt};

use crate::paced::Pace;
use crate::population::Population;
use crate::{Memory, paced, paper};

/// Covers the error of the population estimate, so that a cluster that just fits is held whole.
const FIT_SLACK: f64 = 1.1;

/// The first sketch has room for this many times the memory. One that grows forgets some ids, which
/// then get a second first sighting.
const FIRST_SKETCH_ROOM: usize = 16;
/// That costs 16 bytes an id, in clusters that may never need it, so it stops at this many.
const MAX_FIRST_SKETCH_ROOM: usize = 8192;

/// The rule by which an id enters a full memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// At its first sighting, as into a reservoir. Later, in proportion to the time since it was last
    /// heard, at a set pace.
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
            // Any faster, and a held id would not stay for the time it takes to hear everyone.
            turnover: 0.6,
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
    pace: Pace,
    population: Population,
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
            last_heard: LastHeard::expecting(
                (config.memory.saturating_mul(FIRST_SKETCH_ROOM)).min(MAX_FIRST_SKETCH_ROOM),
            ),
            counts: printed.then(|| CountMin::new(config.width, config.depth)),
            pace: Pace::default(),
            population: Population::default(),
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

    /// Counts sightings of ids by something shorter that hashes as they do, and returns the positions
    /// of those whose turn has come. [`admit`](Self::admit) each once all of it is known. This
    /// follows the default rule, whatever the strategy.
    pub fn hear_short(
        &mut self,
        shorts: impl IntoIterator<Item = impl Hash>,
        rng: &mut impl Rng,
    ) -> Vec<usize> {
        let keys = Vec::from_iter(shorts.into_iter().map(|it| self.hasher.hash_value(&it)));
        self.last_heard.prefetch(&keys);
        let wants_all = self.wants_every_id();
        let has_turn =
            |&position: &usize| rng.random::<f64>() < self.count(keys[position]) || wants_all;
        (0..keys.len()).filter(has_turn).collect()
    }

    /// Stores an id whose turn has come.
    pub fn admit(&mut self, id: K, value: V, rng: &mut impl Rng) -> Admission<K, V> {
        if self.memory.get(&id).is_some() {
            return Admission::Held;
        }
        if self.memory.is_full() {
            self.presume_more_ids_than_fit();
        }
        let evicted = self.memory.insert(id, value, rng);
        if let Some((evicted, _)) = &evicted {
            // Otherwise an id that kept quiet while held would leave with a long gap saved up.
            self.count(self.hasher.hash_value(evicted));
        }
        Admission::Admitted { evicted }
    }

    /// Notes a sighting in the sketch, and returns the id's chance by the default rule.
    #[inline(always)]
    fn count(&mut self, key: u64) -> f64 {
        self.population.note_sighting(key);
        match self.last_heard.hear_again(key) {
            Some(gap) => self.pace.chance(gap),
            None => {
                // Each stands for the few others that the sketch takes for ids it has heard.
                let weight = 1.0 / self.last_heard.recognises_new_keys();
                self.population.note_first_sighting(weight);
                let others = self.population.estimate().max(1.0);
                weight * self.memory.capacity() as f64 / others
            }
        }
    }

    #[inline]
    fn consider(
        &mut self,
        id: K,
        value: impl FnOnce() -> V,
        trusted: bool,
        rng: &mut impl Rng,
    ) -> Admission<K, V> {
        let (held, full) = (self.memory.get(&id).is_some(), self.memory.is_full());
        if full && !held {
            self.presume_more_ids_than_fit();
        }
        let key = self.hasher.hash_value(&id);
        let chance = self.count(key);
        let printed_chance = self
            .counts
            .as_mut()
            .map(|counts| paper::admission_chance(counts, key));
        if held {
            return Admission::Held;
        }
        let admitted = match printed_chance {
            Some(chance) => !full || rng.random::<f64>() < chance,
            None if self.config.strategy == Strategy::None => true,
            None if trusted && !full => true,
            // In a large cluster a free slot is not for the next id to arrive: that is a liar's.
            None => rng.random::<f64>() < chance || self.wants_every_id(),
        };
        match admitted {
            true => self.admit(id, value(), rng),
            false => Admission::Dropped,
        }
    }

    /// Starts the next round.
    pub fn tick(&mut self) {
        let (population, memory) = (self.population(), self.memory.capacity());
        let window = paced::window_rounds(population, self.config.batch);
        self.pace = Pace::new(&self.config, population, self.memory.len(), window);
        // A forgotten id gets a first sighting again, which must not pay better than its gap would.
        let span = window.max(
            self.pace
                .rounds_to_earn(memory as f64 / population.max(1) as f64),
        );
        let recounted = self.population.recount_if_due(&self.last_heard, window);
        let is_over = recounted && self.last_heard.age() >= span;
        self.last_heard.tick(if is_over { 0 } else { u64::MAX });
        self.round += 1;
        self.overflowed
            .take_if(|&mut then| self.round - then >= window);
    }

    /// Takes out an id that has left the population.
    pub fn remove(&mut self, id: &K) -> Option<V> {
        let value = self.memory.remove(id)?;
        self.population.note_departure(self.hasher.hash_value(id));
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
        (self.population.estimate().round() as usize).max(self.memory.len())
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
        paced::is_depleted(self.memory.len(), self.memory.capacity())
    }

    /// Stops giving free slots to ids that have been heard before, until a window has passed.
    pub fn presume_more_ids_than_fit(&mut self) {
        if self.overflowed.replace(self.round).is_none() {
            // While everyone was held it did not matter that some had not been heard for long.
            let keys = self.memory.iter().map(|(id, _)| self.hasher.hash_value(id));
            for key in Vec::from_iter(keys) {
                self.count(key);
            }
            self.population.note_at_least(self.memory.len());
        }
    }

    /// The size of the default strategy's sketch.
    pub fn sketch_bytes(&self) -> usize {
        self.last_heard.bytes()
    }
}
