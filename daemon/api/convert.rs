//! From the daemon's types to the API's.

use std::net::SocketAddr;
use std::sync::Arc;

use peerlot_gossip::ChangeKind;
use peerlot_identity::Record;
use peerlot_proto::v1::{Change, ChangeReason, Peer};

use crate::handle::Hidden;

pub fn peer(record: &Record, hidden: &Hidden) -> Peer {
    peer_offering(record, hidden, "")
}

/// A peer with its endpoints for `service`, which is in lower case, or empty for none.
pub fn peer_offering(record: &Record, hidden: &Hidden, service: &str) -> Peer {
    let addresses = record.addresses().iter();
    let served = addresses.filter(|&&address| !hidden.contains(&(record.id(), address)));
    let mut endpoints = Vec::new();
    if let Some(&port) = record.services().get(service) {
        for address in served.clone() {
            let endpoint = SocketAddr::new(address.ip(), port).to_string();
            if !endpoints.contains(&endpoint) {
                endpoints.push(endpoint);
            }
        }
    }
    let services = record.services().iter();
    Peer {
        id: record.id().to_string(),
        name: record.name().to_owned(),
        addresses: served.map(ToString::to_string).collect(),
        tags: record.tags().clone(),
        services: services
            .map(|(name, &port)| (name.clone(), port.into()))
            .collect(),
        endpoints,
    }
}

/// Peers by name, then id, with their endpoints for `service`.
pub fn listing<'a>(
    records: impl IntoIterator<Item = &'a Arc<Record>>,
    hidden: &Hidden,
    service: &str,
) -> Vec<Peer> {
    let mut records: Vec<_> = records.into_iter().collect();
    records.sort_unstable_by_key(|record| (record.name(), record.id()));
    records
        .into_iter()
        .map(|record| peer_offering(record, hidden, service))
        .collect()
}

pub fn change(change: &peerlot_gossip::Change, service: &str) -> Change {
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
    let hidden = hidden.map(|&at| (record.id(), at)).collect();
    Change {
        reason: reason.into(),
        peer: Some(peer_offering(record, &hidden, service)),
        served,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::testing::{offering, record};

    #[test]
    fn a_peer_with_every_address_hidden_is_not_announced_as_served() {
        let mut added = peerlot_gossip::Change {
            kind: ChangeKind::Added,
            record: record(1, &[]),
            hidden: Vec::new(),
        };
        assert!(change(&added, "").served);
        added.hidden = added.record.addresses().into();
        assert!(!change(&added, "").served);
    }

    #[test]
    fn endpoints_are_the_served_hosts_once_each_with_the_services_port() {
        let record = offering(1, &[], &[], &[("db", 5432), ("web", 80)]);
        let peer = peer_offering(&record, &Hidden::new(), "web");
        assert_eq!(peer.endpoints, ["127.0.0.1:80", "[::1]:80"]);
        assert_eq!(peer.services["db"], 5432);

        let hidden = Hidden::from([(record.id(), record.addresses()[2])]);
        let endpoints = |service| peer_offering(&record, &hidden, service).endpoints;
        assert_eq!(endpoints("db"), ["127.0.0.1:5432"]);
        assert!(endpoints("").is_empty());
    }
}
