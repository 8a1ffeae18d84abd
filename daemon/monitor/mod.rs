//! Watches the gossip that the node receives: the bias alarm, and the evidence for an audit.
//!
//! Nothing here holds a record, and the whole stays under 450 KiB in a cluster of any size.

mod bounds;
mod directory;
mod findings;
mod relays;
mod sample;
mod snapshot;
mod suspects;
#[cfg(test)]
mod tests;
mod union;

use std::sync::Arc;

use peerlot_gossip::ListedId;
use peerlot_identity::{NodeId, Record};
use peerlot_sketch::BiasAlarm;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tracing::{info, warn};

use directory::{Directory, Prefix};
use relays::{Relays, Tally};
use sample::{Samples, Sighting};
pub use snapshot::Snapshot;
pub use union::{check_evidence, merge};

/// The ids that a log line names; the audit has more.
const LOGGED_IDS: usize = 5;

pub struct Monitor {
    rng: StdRng,
    alarm: BiasAlarm,
    samples: Samples,
    relays: Relays,
    directory: Directory,
}

impl Monitor {
    /// `memory` is `sampler.memory`. Peers must not be able to guess the `seed`.
    pub fn new(memory: usize, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        Self {
            alarm: BiasAlarm::new(memory, &mut rng),
            samples: Samples::new(),
            relays: Relays::default(),
            directory: Directory::default(),
            rng,
        }
    }

    /// Takes in the verified records of one message from `relay`, at `now` in Unix seconds.
    pub fn hear(&mut self, relay: NodeId, records: &[Arc<Record>], now: u64) {
        let keep = |id: Prefix| self.alarm.is_over_represented(id.0) == Some(true);
        for record in records {
            self.directory.note(record, keep, &mut self.rng);
        }
        let named = records.iter().map(|it| (Prefix::of(it.id()), it.issued()));
        self.count(relay, named, now);
    }

    /// The same for members that were named by their short ids.
    pub fn hear_ids(&mut self, relay: NodeId, ids: &[ListedId], now: u64) {
        self.count(relay, ids.iter().map(|it| (Prefix(it.id), it.issued)), now);
    }

    /// Counts members, each with the time at which its record was signed.
    fn count(
        &mut self,
        relay: NodeId,
        named: impl Iterator<Item = (Prefix, u64)> + Clone,
        now: u64,
    ) {
        let mut tally = Tally::default();
        for (id, issued) in named.clone() {
            let sighting = Sighting::new(id, issued, relay, now);
            self.samples.offer(sighting, &mut self.rng);
            // A node whose id others replay must not look skewed for presenting its own record.
            if id != sighting.relay
                && let Some(loud) = self.alarm.is_over_represented(id.0)
            {
                tally.count(loud);
            }
        }
        // Until a pane has ended no id is loud, which would make every relay look even-handed.
        if self.alarm.panes() > 0 {
            self.relays.add(relay, tally);
        }

        let was_raised = self.alarm.is_raised();
        let ids = named.map(|(id, _)| id.0);
        if self.alarm.hear(ids) {
            self.start_pane();
            self.log_change(was_raised);
        }
    }

    fn start_pane(&mut self) {
        if self
            .alarm
            .panes()
            .is_multiple_of(BiasAlarm::PANES_PER_WINDOW)
        {
            self.samples.start_window();
            self.relays.start_window();
        } else {
            self.samples.drop_last_window();
        }
    }

    fn log_change(&self, was_raised: bool) {
        let divergence_bits = (self.divergence_bits() * 1000.0).round() / 1000.0;
        match (was_raised, self.alarm()) {
            (false, true) => warn!(
                divergence_bits,
                over_represented = %self.loudest(),
                "bias alarm raised: some ids are heard far too often; `peerlot audit` shows who sends them"
            ),
            (true, false) => info!(divergence_bits, "bias alarm cleared"),
            _ => {}
        }
    }

    /// Such as "node-7 (1a2b3c4d) 3.1x, node-9 (5e6f7a8b) 2.9x and 10 more".
    fn loudest(&self) -> String {
        let loud = self.alarm.over_represented();
        let named = loud.iter().take(LOGGED_IDS).map(|&(id, times)| {
            let member = self.directory.member(Prefix(id));
            let (name, id) = (member.name.escape_debug(), &member.id[..8]);
            format!("{name} ({id}) {times:.1}x").trim_start().to_owned()
        });
        let named = named.collect::<Vec<_>>().join(", ");
        match loud.len().saturating_sub(LOGGED_IDS) {
            0 => named,
            more => format!("{named} and {more} more"),
        }
    }

    /// The divergence from uniform of the ids heard lately.
    pub fn divergence_bits(&self) -> f64 {
        self.alarm.divergence_bits()
    }

    pub fn alarm(&self) -> bool {
        self.alarm.is_raised()
    }

    /// Copies the evidence, so that the estimates can be worked out off the gossip loop.
    pub fn audit(&self) -> Snapshot {
        Snapshot {
            alarm: self.alarm(),
            divergence_bits: self.divergence_bits(),
            samples: self.samples.clone(),
            relays: self.relays.clone(),
            directory: self.directory.clone(),
        }
    }
}
