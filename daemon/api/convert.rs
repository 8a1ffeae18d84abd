//! From the daemon's types to the API's.

use std::sync::Arc;

use peerlot_gossip::ChangeKind;
use peerlot_identity::Record;
use peerlot_proto::v1::{Change, ChangeReason, Peer};

use crate::handle::Hidden;

pub fn peer(record: &Record, hidden: &Hidden) -> Peer {
    let addresses = record.addresses().iter();
    let served = addresses.filter(|&&address| !hidden.contains(&(record.id(), address)));
    Peer {
        id: record.id().to_string(),
        name: record.name().to_owned(),
        addresses: served.map(ToString::to_string).collect(),
        tags: record.tags().clone(),
    }
}

/// Peers by name, then id.
pub fn listing<'a>(
    records: impl IntoIterator<Item = &'a Arc<Record>>,
    hidden: &Hidden,
) -> Vec<Peer> {
    let mut records: Vec<_> = records.into_iter().collect();
    records.sort_unstable_by_key(|record| (record.name(), record.id()));
    records
        .into_iter()
        .map(|record| peer(record, hidden))
        .collect()
}

pub fn change(change: &peerlot_gossip::Change, hidden: &Hidden) -> Change {
    let (reason, served) = match change.kind {
        ChangeKind::Added => (ChangeReason::Added, true),
        ChangeKind::Updated => (ChangeReason::Updated, true),
        ChangeKind::Recovered => (ChangeReason::Recovered, true),
        ChangeKind::Rotated => (ChangeReason::Rotated, false),
        ChangeKind::Unresponsive => (ChangeReason::Unresponsive, false),
        ChangeKind::Failed => (ChangeReason::Failed, false),
        ChangeKind::Left => (ChangeReason::Left, false),
        ChangeKind::Expired => (ChangeReason::Expired, false),
        ChangeKind::Revoked => (ChangeReason::Revoked, false),
        _ => (ChangeReason::Unspecified, false),
    };
    Change {
        reason: reason.into(),
        peer: Some(peer(&change.record, hidden)),
        served,
    }
}
