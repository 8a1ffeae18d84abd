//! How much of what each relay sends is over-represented ids.
//!
//! In a large cluster a sample holds a record or two of each relay, which proves nothing. A whole
//! reply does, so replies are tallied in full, and the most lopsided relays are kept.

use std::collections::BTreeMap;
use std::ops::Add;

use peerlot_identity::NodeId;

/// More keys than anyone looks into at once.
const MAX_RELAYS: usize = 256;

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub records: u32,
    pub loud: u32,
}

impl Tally {
    pub fn count(&mut self, loud: bool) {
        self.records += 1;
        self.loud += u32::from(loud);
    }
}

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            records: self.records.saturating_add(other.records),
            loud: self.loud.saturating_add(other.loud),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct TwoWindows {
    current: Tally,
    last: Tally,
}

impl TwoWindows {
    fn sum(&self) -> Tally {
        self.current + self.last
    }

    fn start_window(&mut self) {
        self.last = std::mem::take(&mut self.current);
    }
}

#[derive(Clone, Default)]
pub struct Relays {
    everyone: TwoWindows,
    by_relay: BTreeMap<NodeId, TwoWindows>,
}

impl Relays {
    pub fn add(&mut self, relay: NodeId, tally: Tally) {
        if tally.records == 0 {
            return;
        }
        for windows in [&mut self.everyone, self.by_relay.entry(relay).or_default()] {
            windows.current = windows.current + tally;
        }
        if self.by_relay.len() > MAX_RELAYS {
            let usual = self.loud_share();
            let excess = |tally: Tally| f64::from(tally.loud) - usual * f64::from(tally.records);
            let mildest = self
                .tallies()
                .min_by(|a, b| excess(a.1).total_cmp(&excess(b.1)));
            if let Some((relay, _)) = mildest {
                self.by_relay.remove(&relay);
            }
        }
    }

    pub fn start_window(&mut self) {
        self.everyone.start_window();
        self.by_relay.retain(|_, windows| {
            windows.start_window();
            windows.last.records > 0
        });
    }

    /// The share of over-represented ids in all that was relayed.
    pub fn loud_share(&self) -> f64 {
        let Tally { records, loud } = self.everyone.sum();
        f64::from(loud) / f64::from(records.max(1))
    }

    pub fn tallies(&self) -> impl Iterator<Item = (NodeId, Tally)> {
        self.by_relay
            .iter()
            .map(|(&relay, windows)| (relay, windows.sum()))
    }
}
