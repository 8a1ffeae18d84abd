//! What a node is given: its settings, its profile, what it kept from earlier runs, and the time.

use std::net::SocketAddr;
use std::time::Duration;

use peerlot_identity::{Certificate, NodeId, Revocation, Tags};
use peerlot_sampler::{SamplerConfig, Strategy};

use crate::limits::{MAX_SHORT_IDS, SETTLED_ROUNDS};

/// Short ids asked for in place of each record of a batch. They take a quarter of its bytes.
const SHORT_IDS_PER_RECORD: usize = 8;

/// The time of an event.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// A clock that never steps, from any origin. Every timer runs on it.
    pub elapsed: Duration,
    /// Seconds since 1970, which only the validity of records depends on.
    pub unix: u64,
}

/// What a node says about itself.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    /// The certificate of its key.
    pub certificate: Certificate,
    /// Where it can be dialled.
    pub addresses: Vec<SocketAddr>,
    /// The tags it declares.
    pub tags: Tags,
}

/// What a node keeps between runs.
#[derive(Clone, Debug, Default)]
pub struct Remembered {
    /// The last sequence number it signed.
    pub sequence: u64,
    /// Peers to try if no seed answers, the most promising last.
    pub peers: Vec<(NodeId, Vec<SocketAddr>)>,
    /// Every revocation it knows.
    pub revocations: Vec<Revocation>,
    /// Whether the cluster was larger than its memory, so that first come must not be first served.
    pub sampling: bool,
}

/// Settings of a [`Node`](crate::Node).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The length of a round.
    pub interval: Duration,
    /// How long a peer has to answer. It stretches by itself where answers are slow.
    pub probe_timeout: Duration,
    /// How long this node's records are valid.
    pub record_lifetime: Duration,
    /// The sampler. Its `batch` also sets how much a node asks of each partner.
    pub sampler: SamplerConfig,
}

impl Config {
    /// How often the node signs a new record.
    pub fn refresh_period(&self) -> Duration {
        self.record_lifetime / 3
    }

    /// The ids that a settled node of a sampled cluster hears from its partners in a round.
    pub fn ids_per_round(&self) -> usize {
        let SamplerConfig { memory, batch, .. } = self.sampler;
        match self.sampler.strategy {
            Strategy::Default => self.listed_ids().div_ceil(SETTLED_ROUNDS as usize),
            _ => batch.min(memory),
        }
    }

    /// The short ids that such a node gets from each partner.
    pub(crate) fn listed_ids(&self) -> usize {
        let wanted = self.sampler.batch.saturating_mul(SHORT_IDS_PER_RECORD);
        wanted.min(self.sampler.memory).clamp(1, MAX_SHORT_IDS)
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            // One probe a round is then most of a quiet node's traffic.
            interval: Duration::from_secs(1),
            // A dozen tries, so that 10% loss spoils one probe in a hundred million.
            probe_timeout: Duration::from_secs(1),
            // Every refresh travels to every holder. Probes remove the dead long before this.
            record_lifetime: Duration::from_secs(12 * 3600),
            sampler: SamplerConfig::default(),
        }
    }
}
