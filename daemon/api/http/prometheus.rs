//! Targets in the format of Prometheus's `http_sd_configs`.

use std::collections::BTreeMap;

use peerlot_identity::Tags;
use peerlot_proto::v1::{Member, MemberState, Peer};
use serde::Serialize;

use crate::handle::Handle;

const PREFIX: &str = "__meta_peerlot_";

#[derive(Serialize)]
pub struct Group<'a> {
    targets: [&'a str; 1],
    labels: BTreeMap<String, String>,
}

/// One target for each live member. Unlike a draw, this includes the node itself: whichever node
/// Prometheus asks, it should scrape the same instances.
pub fn targets<'a>(members: &'a [Member], service: &str, handle: &Handle) -> Vec<Group<'a>> {
    let (held, status, none) = (handle.peers.load(), handle.status.load(), Tags::new());
    let mut fixed = BTreeMap::new();
    for record in held.records.iter().chain([&status.record]) {
        fixed.insert(record.id().to_string(), record.certificate().tags());
    }
    let group = |member: &'a Member| {
        let peer = member.peer.as_ref()?;
        let mut labels = tag_labels(peer, fixed.get(&peer.id).unwrap_or(&&none));
        for (name, value) in [
            ("id", peer.id.clone()),
            ("name", peer.name.clone()),
            ("service", service.to_owned()),
            ("self", member.is_self.to_string()),
        ] {
            labels.insert(format!("{PREFIX}{name}"), value);
        }
        // A second endpoint would have the same instance scraped twice.
        let targets = [peer.endpoints.first()?.as_str()];
        Some(Group { targets, labels })
    };
    let is_alive = |member: &&Member| member.state() == MemberState::Alive;
    members.iter().filter(is_alive).filter_map(group).collect()
}

/// Label names have only letters, digits and `_`, so several keys can share one. A tag that the
/// certificate fixes then wins, or the peer could overrule it. Next comes the key that is unchanged.
fn tag_labels(peer: &Peer, fixed: &Tags) -> BTreeMap<String, String> {
    let mut labels = BTreeMap::new();
    for wants_fixed in [true, false] {
        let tags = peer.tags.iter();
        for (key, value) in tags.filter(|(key, _)| fixed.contains_key(*key) == wants_fixed) {
            let name = key.replace(|it: char| !it.is_ascii_alphanumeric(), "_");
            let unchanged = if wants_fixed { fixed } else { &peer.tags }.get(&name);
            labels
                .entry(format!("{PREFIX}tag_{name}"))
                .or_insert_with(|| unchanged.unwrap_or(value).clone());
        }
    }
    labels
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::testing::tags;

    #[test]
    fn keys_that_share_a_label_cannot_overrule_a_fixed_tag() {
        let all = [
            ("data centre", "forged"),
            ("data-centre", "fixed"),
            ("data_centre", "forged"),
            ("a.b", "changed"),
            ("a_b", "unchanged"),
            ("é\"}", "odd"),
        ];
        let peer = Peer {
            tags: tags(&all),
            ..Peer::default()
        };
        let expected = tags(&[
            ("__meta_peerlot_tag_data_centre", "fixed"),
            ("__meta_peerlot_tag_a_b", "unchanged"),
            ("__meta_peerlot_tag____", "odd"),
        ]);
        assert_eq!(tag_labels(&peer, &tags(&all[1..2])), expected);
    }
}
