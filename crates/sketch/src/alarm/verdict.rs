//! The test of one window: did the ids that led its first pane keep their lead in the other three?

use std::cmp::Reverse;

use super::PANES;
use super::counts::Row;

/// A group must be heard this many times as often as ordinary ids, beyond doubt. Liars who double
/// their share are heard more than twice as often.
const TOLERATED_RATIO: f64 = 1.3;
/// The lead that must be left once an honest lead would have faded.
const TOLERATED_LASTING_LEAD: f64 = 0.1;
/// What chance may add to either, in standard deviations. Modest, as the verdict must repeat.
const DOUBT: f64 = 2.0;

/// What the test needs to know of a finished pane.
#[derive(Clone, Copy, Default)]
pub(super) struct Pane {
    pub length: f64,
    /// How many e-folds an honest lead shrinks during the pane; infinite if there can be none.
    pub fades: f64,
    /// The relative variance of an honest id's rate, which follows its number of holders.
    pub drift: f64,
}

pub(super) fn is_biased(rows: &[Row], panes: &[Pane; PANES]) -> bool {
    // Ids that came or went during the window are rare for an innocent reason.
    let mut ranked: Vec<&Row> = rows
        .iter()
        .filter(|row| row.counts[0] > 0 && row.counts[PANES - 1] > 0)
        .collect();
    ranked.sort_by_key(|row| Reverse(row.counts[0]));
    // Liars are a minority and the very quietest ids are the newest, so ordinary ids lie between.
    let half = ranked.len() / 2;
    let ordinary = Group::of(&ranked[half..ranked.len() - ranked.len() / 10]);
    // The number of liars is unknown, so try groups of 1, 2, 4 and so on.
    std::iter::successors(Some(1), |size| Some(size * 2))
        .take_while(|&size| size <= half)
        .any(|size| Group::of(&ranked[..size]).keeps_lead_over(&ordinary, panes))
}

struct Group {
    size: f64,
    /// The mean count of its ids in each pane.
    means: [f64; PANES],
}

impl Group {
    fn of(rows: &[&Row]) -> Self {
        let size = rows.len() as f64;
        let total = |pane: usize| -> f64 { rows.iter().map(|row| row.counts[pane] as f64).sum() };
        let means = std::array::from_fn(|pane| total(pane) / size);
        Self { size, means }
    }

    fn keeps_lead_over(&self, ordinary: &Self, panes: &[Pane; PANES]) -> bool {
        let (first, last) = (1, PANES - 1);
        // A silent pane counts as one sighting, so that every ratio is finite.
        let usual = |pane: usize| ordinary.means[pane].max(1.0 / ordinary.size);
        let ratio = |pane: usize| self.means[pane] / usual(pane);
        let fades = |from: usize| -> f64 { panes[from..].iter().map(|pane| pane.fades).sum() };
        // The variance of a measured `ratio`, over a span in which an ordinary id comes `usual`
        // times. Drift averages out over a span of many `fades`.
        let variance = |ratio: f64, usual: f64, fades: f64| {
            let drift = panes[last].drift * (2.0 / fades).min(1.0);
            let relative = |size: f64, mean: f64| (1.0 / mean + drift) / size;
            ratio.powi(2) * (relative(self.size, ratio * usual) + relative(ordinary.size, usual))
        };

        let usual_total: f64 = (first..=last).map(usual).sum();
        let pooled = self.means[first..].iter().sum::<f64>() / usual_total;
        let chance = DOUBT * variance(TOLERATED_RATIO, usual_total, fades(first)).sqrt();
        if pooled <= TOLERATED_RATIO + chance {
            return false;
        }

        // What fades is a lead in share, which weighs more if further joins shrank the usual share.
        let share = |pane: usize| usual(pane) / panes[pane].length;
        let carried = libm::exp(-fades(first + 1)) * (share(first) / share(last)).max(1.0);
        let honest = 1.0 + carried * (ratio(first) - 1.0) + TOLERATED_LASTING_LEAD;
        let noise = variance(honest, usual(last), panes[last].fades)
            + carried.powi(2) * variance(ratio(first), usual(first), panes[first].fades);
        ratio(last) > honest + DOUBT * noise.sqrt()
    }
}
