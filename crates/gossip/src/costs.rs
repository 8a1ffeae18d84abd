//! Typical sizes, for estimates of what a cluster costs. A test holds [`bytes_per_round`] to what real
//! daemons send, and another to the simulator.

use crate::Config;
use crate::limits::{GOSSIP_LINKS, SETTLED_ROUNDS, SILENT_LINK_ROUNDS, WHOLE_PARTNER_ROUNDS};

/// A QUIC connection's set-up and close, both ways.
pub const HANDSHAKE_BYTES: u64 = 4500;
/// A record with a few tags, on the wire.
pub const RECORD_BYTES: u64 = 240;
/// Such a record in a daemon's memory: its signed bytes, parsed fields and liveness state.
pub const HELD_RECORD_BYTES: u64 = 1536;
/// A member in the table of verified ids of a sampled node, with the table's spare room.
pub const VERIFIED_ID_BYTES: u64 = 48;
/// A packet's IP, UDP and QUIC headers, and its share of an acknowledgement.
const PACKET_BYTES: f64 = 98.0;
/// The links on which a node passes news on: its own, others' to it and the ring's, less one.
const NEWS_LINKS: f64 = (2 * GOSSIP_LINKS + 1) as f64;

/// What each node sends in a round once it has settled, in a quiet cluster of this many members.
pub fn bytes_per_round(config: &Config, members: usize) -> f64 {
    let (probe, record) = (2.0 * PACKET_BYTES, RECORD_BYTES as f64 + PACKET_BYTES);
    let link = HANDSHAKE_BYTES as f64 + 2.0 * record;
    if members <= config.sampler.memory + 1 {
        let probes = 1.0 + GOSSIP_LINKS as f64 / f64::from(SILENT_LINK_ROUNDS);
        let refreshes = members as f64 * config.interval.div_duration_f64(config.refresh_period());
        return probes * probe
            + link / f64::from(WHOLE_PARTNER_ROUNDS)
            + refreshes * NEWS_LINKS * record;
    }
    // The two requests, and their answers.
    let exchange = link + 4.0 * PACKET_BYTES + (config.listed_ids() * size_of::<u64>()) as f64;
    // An id waits at least a window for its turn, which slows a small memory down.
    let window = peerlot_sampler::window_rounds(members, config.ids_per_round());
    let fastest = (members - config.sampler.memory) as f64 / window as f64;
    exchange / SETTLED_ROUNDS as f64 + config.sampler.turnover.min(fastest) * RECORD_BYTES as f64
}
