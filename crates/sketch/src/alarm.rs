//! The bias alarm: whether some ids are heard too often, and go on being so.
//!
//! A threshold on the divergence cannot tell. Chance alone gives a short window of a large cluster
//! 0.1 bit and a mass join gives it far more, while a tenth of the members doubling their share add
//! only 0.06. What sets an attack apart is that it lasts: chance does not repeat, and the lead of
//! old members over newcomers fades at the pace at which memories turn over.
//!
//! So the stream is cut into panes, each long enough to hear every id several times, and a window
//! is the last four. [`Ankle`] summarises each pane: its divergence, its population, which sets its
//! length, and its heaviest ids. Those ids and a secret hash-sample of the others are counted
//! exactly, pane by pane. When a pane ends, the window's first pane nominates the ids that led it,
//! and the other three, which that choice cannot have biased, say whether they kept their lead.
//! Two such verdicts in a row raise the alarm. One is not enough: ids that died during the last pane
//! still pass for alive, and make every survivor look loud.

mod counts;
mod verdict;

use std::cmp::Reverse;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

use crate::Ankle;
use counts::PaneCounts;
use verdict::Pane;

const PANES: usize = 4;
/// Enough to pick out the ids that come at twice the usual rate.
const SIGHTINGS_PER_ID: f64 = 6.0;
/// A small cluster has few ids to pool, so each must be heard more often.
const EXTRA_SIGHTINGS: f64 = 1024.0;
/// Plenty even for a single id, and spares a tiny cluster a long wait.
const MAX_SIGHTINGS_PER_ID: f64 = 48.0;
/// Bias arrives a whole reply at a time, so a pane of few messages can miss it by luck.
const MIN_MESSAGES: u64 = 64;
/// Ends a pane even if ids never repeat; six sightings each of 2.8 million ids.
const MAX_PANE_IDS: u64 = 1 << 24;
/// Replies until an honest lead has shrunk e-fold, per slot of memory. At the sampler's turnover it
/// takes under 2 rounds, and a node has a reply in every round at most, once it has started.
const FADE_REPLIES_PER_SLOT: f64 = 2.5;
/// Long enough for an honest lead to fade by more than half over two panes.
const MIN_PANE_FADES: f64 = 0.4;
/// With fewer ids than this outside, the sampler slows down rather than turn them over faster.
const MIN_SHARE_OUTSIDE: f64 = 0.125;
/// The heaviest ids of a pane are counted from then on, even outside the hash-sample.
const HEAVY_IDS: usize = 16;
/// Calm verdicts in a row that clear the alarm, so that a borderline attack does not make it flap.
const CALM_PANES: u8 = 3;

/// Watches the ids that one node hears, in at most 128 KiB, allocated as needed.
#[derive(Clone)]
pub struct BiasAlarm {
    memory: usize,
    rng: Xoshiro256PlusPlus,
    summary: Ankle,
    messages: u64,
    replies: u64,
    /// Fixed once the pane has enough ids, or churn would lengthen the pane and so add more churn.
    replies_wanted: Option<f64>,
    counts: PaneCounts,
    /// The finished panes of the window, oldest first.
    panes: [Pane; PANES],
    finished: u64,
    divergence_bits: f64,
    typical_count: f64,
    /// Verdicts in a row that found no bias.
    calm_panes: u8,
    raised: bool,
}

impl BiasAlarm {
    /// The panes that make a window.
    pub const PANES_PER_WINDOW: u64 = PANES as u64;

    /// An alarm for a cluster whose nodes each hold up to `memory` peers.
    pub fn new(memory: usize, rng: &mut impl Rng) -> Self {
        Self {
            memory,
            summary: Ankle::new(rng),
            messages: 0,
            replies: 0,
            replies_wanted: None,
            counts: PaneCounts::new(rng.next_u64()),
            panes: Default::default(),
            finished: 0,
            divergence_bits: 0.0,
            typical_count: f64::INFINITY,
            calm_panes: CALM_PANES,
            raised: false,
            rng: Xoshiro256PlusPlus::from_rng(rng),
        }
    }

    /// Takes in the ids of one message, and returns whether that ended a pane.
    ///
    /// Messages of several ids are replies, which the node asks for at its own pace. They serve
    /// as the clock, which callers therefore cannot hurry.
    pub fn hear(&mut self, ids: impl IntoIterator<Item = u64>) -> bool {
        let before = self.summary.length();
        for id in ids {
            self.summary.insert(id);
            self.counts.count(id);
        }
        self.messages += 1;
        self.replies += u64::from(self.summary.length() - before > 1);
        let complete = self.pane_is_complete();
        if complete {
            self.finish_pane();
        }
        complete
    }

    /// The share of the cluster that a memory lacks: none where it is held whole.
    fn share_outside(&self) -> f64 {
        match 1.0 - self.memory as f64 / self.summary.distinct().max(1.0) {
            ..=0.0 => 0.0,
            outside => outside.max(MIN_SHARE_OUTSIDE),
        }
    }

    /// The replies in which an honest lead shrinks e-fold. The fewer ids wait outside a memory, the
    /// sooner each gets its turn.
    fn fade_replies(&self) -> f64 {
        FADE_REPLIES_PER_SLOT * self.memory as f64 * self.share_outside()
    }

    fn pane_is_complete(&mut self) -> bool {
        let population = self.summary.distinct().max(1.0);
        let wanted = (EXTRA_SIGHTINGS + SIGHTINGS_PER_ID * population)
            .min(MAX_SIGHTINGS_PER_ID * population);
        let length = self.summary.length();
        if self.replies_wanted.is_none() && length as f64 >= wanted && self.messages >= MIN_MESSAGES
        {
            self.replies_wanted = Some(MIN_PANE_FADES * self.fade_replies());
        }
        length >= MAX_PANE_IDS
            || self
                .replies_wanted
                .is_some_and(|wanted| self.replies as f64 >= wanted)
    }

    fn finish_pane(&mut self) {
        self.panes.rotate_left(1);
        self.panes[PANES - 1] = Pane {
            length: self.summary.length() as f64,
            fades: self.replies.max(1) as f64 / self.fade_replies(),
            drift: self.share_outside() / self.memory.max(1) as f64,
        };
        self.finished += 1;
        (self.messages, self.replies, self.replies_wanted) = (0, 0, None);
        self.divergence_bits = self.summary.divergence_bits();

        let mut heavy = self.summary.frequent().to_vec();
        heavy.sort_by_key(|held| Reverse(held.seen));
        heavy.truncate(HEAVY_IDS);
        self.counts.pin(&heavy);
        self.summary = Ankle::new(&mut self.rng);

        if verdict::is_biased(self.counts.rows(), &self.panes) {
            self.raised |= self.calm_panes == 0;
            self.calm_panes = 0;
        } else {
            self.calm_panes = self.calm_panes.saturating_add(1);
            self.raised &= self.calm_panes < CALM_PANES;
        }
        self.counts.start_pane();
        self.typical_count = self.counts.median_recent();
    }

    /// Whether the alarm is up.
    pub fn is_raised(&self) -> bool {
        self.raised
    }

    /// The divergence from uniform of the last finished pane, or else of what was heard so far.
    pub fn divergence_bits(&self) -> f64 {
        match self.finished {
            0 => self.summary.divergence_bits(),
            _ => self.divergence_bits,
        }
    }

    /// The number of panes finished so far.
    pub fn panes(&self) -> u64 {
        self.finished
    }

    /// Whether `id` stood out in the last three panes; `None` if it is not among those counted.
    pub fn is_over_represented(&self, id: u64) -> Option<bool> {
        self.counts.recent(id).map(|count| self.stands_out(count))
    }

    /// The ids that stood out in the last three panes, loudest first, each with its count as a
    /// multiple of the median id's.
    pub fn over_represented(&self) -> Vec<(u64, f64)> {
        let mut loud: Vec<_> = self.counts.all_recent().collect();
        loud.retain(|&(_, count)| self.stands_out(count));
        loud.sort_by_key(|&(id, count)| (Reverse(count), id));
        loud.into_iter()
            .map(|(id, count)| (id, f64::from(count) / self.typical_count))
            .collect()
    }

    /// Half again the median, and two standard deviations above it.
    fn stands_out(&self, count: u32) -> bool {
        let typical = self.typical_count;
        f64::from(count) >= typical + (typical / 2.0).max(2.0 * typical.sqrt())
    }

    /// All the memory held now, spare capacity included.
    pub fn state_bytes(&self) -> usize {
        size_of::<Self>() - size_of::<Ankle>()
            + self.summary.state_bytes()
            + self.counts.heap_bytes()
    }
}
