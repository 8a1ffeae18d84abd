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
        ..Peer::default()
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

pub fn change(change: &peerlot_gossip::Change) -> Change {
    let (reason, is_live) = match change.kind {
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
    let record = &change.record;
    let served = is_live && change.hidden.len() < record.addresses().len();
    // A peer that is not served is described in its own words, which helps to see what went wrong.
    let hidden = change.hidden.iter().filter(|_| served);
    Change {
        reason: reason.into(),
        peer: Some(peer(record, &hidden.map(|&at| (record.id(), at)).collect())),
        served,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::testing::record;

    #[test]
    fn a_peer_with_every_address_hidden_is_not_announced_as_served() {
        let mut added = peerlot_gossip::Change {
            kind: ChangeKind::Added,
            record: record(1, &[]),
            hidden: Vec::new(),
        };
        assert!(change(&added).served);
        added.hidden = added.record.addresses().into();
        assert!(!change(&added).served);
    }
}
