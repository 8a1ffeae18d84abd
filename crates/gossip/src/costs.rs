//! Typical sizes, as measured, for estimates of what a cluster costs.

/// A QUIC connection's set-up and close, both ways.
pub const HANDSHAKE_BYTES: u64 = 4500;
/// A record with a few tags, on the wire.
pub const RECORD_BYTES: u64 = 240;
/// Such a record in a daemon's memory: its signed bytes, parsed fields and liveness state.
pub const HELD_RECORD_BYTES: u64 = 1536;
