//! How records compare, and how many fit in a message.

use std::sync::Arc;

use peerlot_identity::{NodeId, Record, fingerprint};

use crate::limits::{MAX_ITEMS, MAX_RECORD_BYTES_PER_MESSAGE};

/// Longer than news takes to go round.
const JUST_SIGNED_SECONDS: u64 = 30;

/// The first 8 bytes of an id. Two keys that share them would share one id's chances.
#[inline]
pub fn short_id(id: &NodeId) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|byte| id.as_bytes()[byte]))
}

/// Whether `record` replaces `other`. Fingerprints break ties, so that every node picks the same.
pub(crate) fn supersedes(record: &Record, other: &Record) -> bool {
    (record.sequence(), record.fingerprint()) > (other.sequence(), other.fingerprint())
}

/// Whether a record is so new that it can be no replay.
pub(crate) fn is_just_signed(record: &Record, unix: u64) -> bool {
    unix.abs_diff(record.issued()) <= JUST_SIGNED_SECONDS
}

/// How many of these records one message can take.
pub(crate) fn fit_in_message(records: &[Arc<Record>]) -> usize {
    let mut bytes = 0;
    let fitting = records.iter().take(MAX_ITEMS).take_while(|record| {
        bytes += record.bytes().len();
        bytes <= MAX_RECORD_BYTES_PER_MESSAGE
    });
    fitting.count()
}

/// A digest of a set of fingerprints, which is zero only for the empty set.
pub(crate) fn digest(mut fingerprints: Vec<u64>) -> u64 {
    if fingerprints.is_empty() {
        return 0;
    }
    fingerprints.sort_unstable();
    let bytes = fingerprints.iter().flat_map(|print| print.to_be_bytes());
    fingerprint(&Vec::from_iter(bytes)).max(1)
}
