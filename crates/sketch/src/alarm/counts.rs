//! Exact counts, pane by pane, of a hash-sample of the ids and of a few pinned ones.

use super::PANES;
use crate::hash::mix;
use crate::{Frequent, bounded};

/// 48 KiB. A tenth of the members are then some 200 rows, whose pooled rate is known to a few percent.
const MAX_ROWS: usize = 2048;

/// One id's counts, oldest pane first; the last pane is the one in progress.
#[derive(Clone, Copy)]
pub(super) struct Row {
    id: u64,
    pub counts: [u32; PANES],
}

impl Row {
    /// The count over the finished panes.
    fn recent(&self) -> u32 {
        self.counts[..PANES - 1].iter().sum()
    }
}

#[derive(Clone)]
pub(super) struct PaneCounts {
    salt: u64,
    /// Ids whose hash is at most this are in the sample.
    threshold: u64,
    pinned: Vec<u64>,
    /// Ordered by hash, which is a bijection.
    rows: Vec<Row>,
}

impl PaneCounts {
    pub fn new(salt: u64) -> Self {
        Self {
            salt,
            threshold: u64::MAX,
            pinned: Vec::new(),
            rows: Vec::new(),
        }
    }

    fn find(&self, id: u64) -> Result<usize, usize> {
        let hash = mix(id, self.salt);
        self.rows
            .binary_search_by_key(&hash, |row| mix(row.id, self.salt))
    }

    fn is_wanted(&self, id: u64) -> bool {
        mix(id, self.salt) <= self.threshold || self.pinned.contains(&id)
    }

    pub fn count(&mut self, id: u64) {
        if let Some(row) = self.row_for(id) {
            row.counts[PANES - 1] += 1;
        }
    }

    fn row_for(&mut self, id: u64) -> Option<&mut Row> {
        while self.is_wanted(id) {
            match self.find(id) {
                Ok(index) => return Some(&mut self.rows[index]),
                Err(index) if self.rows.len() < MAX_ROWS => {
                    let counts = [0; PANES];
                    bounded::insert(&mut self.rows, index, Row { id, counts }, MAX_ROWS);
                }
                Err(_) => {
                    self.threshold = self.threshold / 8 * 7;
                    self.retain(|_| true);
                }
            }
        }
        None
    }

    fn retain(&mut self, keep: impl Fn(&Row) -> bool) {
        let mut rows = std::mem::take(&mut self.rows);
        rows.retain(|row| self.is_wanted(row.id) && keep(row));
        self.rows = rows;
    }

    /// Replaces the pinned ids. Those that are new start from the count that the summary has.
    pub fn pin(&mut self, heavy: &[Frequent]) {
        self.pinned = heavy.iter().map(|held| held.key).collect();
        self.retain(|_| true);
        for held in heavy {
            if let Some(row) = self.row_for(held.key) {
                row.counts[PANES - 1] = row.counts[PANES - 1].max(held.seen);
            }
        }
    }

    /// Drops the oldest pane and the ids silent for two, and widens a sample that has thinned out.
    pub fn start_pane(&mut self) {
        self.retain(|row| row.counts[PANES - 2..] != [0, 0]);
        for row in &mut self.rows {
            row.counts.rotate_left(1);
            row.counts[PANES - 1] = 0;
        }
        if self.rows.len() < MAX_ROWS / 2 {
            let growth = MAX_ROWS / self.rows.len().max(1);
            self.threshold = self.threshold.max(1).saturating_mul(growth as u64);
        }
    }

    /// Every row, in an order that says nothing about the ids.
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    pub fn recent(&self, id: u64) -> Option<u32> {
        self.find(id).ok().map(|index| self.rows[index].recent())
    }

    pub fn all_recent(&self) -> impl Iterator<Item = (u64, u32)> {
        self.rows.iter().map(|row| (row.id, row.recent()))
    }

    /// The median count over the finished panes; infinite if there is no id to compare with.
    pub fn median_recent(&self) -> f64 {
        let mut counts: Vec<_> = self.rows.iter().map(Row::recent).collect();
        counts.sort_unstable();
        let median = counts.get(counts.len() / 2);
        median.map_or(f64::INFINITY, |&count| count.into())
    }

    pub fn heap_bytes(&self) -> usize {
        bounded::heap_bytes(&self.rows) + bounded::heap_bytes(&self.pinned)
    }
}
