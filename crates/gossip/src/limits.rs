//! Bounds on what peers can make a node hold or do. `docs/limits.md` lists them for operators.

/// Fits a catch-up request from the largest memory with every revocation, at 8 bytes each.
pub const MAX_MESSAGE_BYTES: usize = 256 * 1024;
/// Records in one message, and likewise revocations and reports. Checking this many new records
/// holds up the gossip loop for about 30 ms.
pub const MAX_ITEMS: usize = 256;
/// Short ids in one message.
pub const MAX_SHORT_IDS: usize = 2048;
/// Bytes of records in one message, which leaves room for the revocations and reports.
pub const MAX_RECORD_BYTES_PER_MESSAGE: usize = 128 * 1024;
/// Links that other nodes opened. A node normally has about four; a seed has more for a moment.
pub const MAX_INBOUND_LINKS: usize = 128;
/// Links that one peer opened. A second covers a redial while the first is still closing.
pub const MAX_INBOUND_LINKS_PER_PEER: usize = 2;
/// Links and dials that this node opened.
pub const MAX_OUTBOUND_LINKS: usize = 256;
/// Revocations kept. Past this many, it is time to rotate the authority.
pub const MAX_REVOCATIONS: usize = 4096;
/// Departed peers whose old records are still recognised, unless the memory is larger.
pub const MAX_TOMBSTONES: usize = 1024;
/// Failed and remembered peers that are retried, to heal partitions.
pub const MAX_LOST_PEERS: usize = 256;
/// Peers whose rate limits are tracked at once.
pub const MAX_TRACKED_PEERS: usize = 1024;
/// Rounds between the changes of one member's record that others pass on, and how many it may make
/// at once. A member that signs without pause must not keep the whole cluster verifying.
pub const RECORD_CHANGES: (u32, u32) = (4, 16);

/// Links kept to random peers. With those that others keep to it, and the ring of watchers, news
/// has eight ways into a node.
pub(crate) const GOSSIP_LINKS: usize = 3;
/// Rounds of silence after which a whole node probes the peer at the other end of a link. A death is
/// then noticed even if the peer's watcher lies, unless all its other links lead to liars too.
pub(crate) const SILENT_LINK_ROUNDS: u32 = 12;
/// Mean rounds between a whole node's changes of partner, each of which costs a handshake.
pub(crate) const WHOLE_PARTNER_ROUNDS: u32 = 240;
/// Rounds between the changes of partner of a sampled node that has settled. Their handshakes are most
/// of what it sends.
pub(crate) const SETTLED_ROUNDS: u64 = 3;
/// Departures that one correction names: few enough for the allowance that its sender has for reports.
pub(crate) const MAX_CORRECTIONS: usize = 16;
/// Rounds between sweeps for table entries that no longer serve a purpose.
pub(crate) const SWEEP_ROUNDS: u64 = 32;
