//! The API's answers as JSON, the same from `--json`, over HTTP and on a handler's stdin.

mod audit;
mod status;

use std::collections::BTreeMap;

use peerlot_identity::Tags;
use peerlot_proto::v1::{GetPeersResponse, ListPeersResponse, Member, MemberState, Peer};
use serde::Serialize;

pub use audit::Audit;
pub use status::{health, health_name, status};

/// A peer, with what the request adds to it. Without services it is just as in the first release.
#[derive(Serialize)]
pub struct PeerJson<'a> {
    id: &'a str,
    name: &'a str,
    addresses: &'a [String],
    tags: &'a Tags,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    services: &'a BTreeMap<String, u32>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    endpoints: &'a [String],
    #[serde(skip_serializing_if = "Option::is_none")]
    inclusion_probability: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    since: Option<u64>,
    #[serde(rename = "self", skip_serializing_if = "Option::is_none")]
    is_self: Option<bool>,
}

impl<'a> From<&'a Peer> for PeerJson<'a> {
    fn from(peer: &'a Peer) -> Self {
        Self {
            id: &peer.id,
            name: &peer.name,
            addresses: &peer.addresses,
            tags: &peer.tags,
            services: &peer.services,
            endpoints: &peer.endpoints,
            inclusion_probability: None,
            state: None,
            since: None,
            is_self: None,
        }
    }
}

/// What `peers --json` prints.
pub fn drawn(drawn: &GetPeersResponse) -> Vec<PeerJson<'_>> {
    let with_chances = drawn.peers.iter().zip(&drawn.inclusion_probabilities);
    Vec::from_iter(with_chances.map(|(peer, &chance)| PeerJson {
        inclusion_probability: Some(chance),
        ..PeerJson::from(peer)
    }))
}

/// What `members --json` prints, with or without `--all`.
pub fn listed(listed: &ListPeersResponse) -> Vec<PeerJson<'_>> {
    // With `all`, the members include the peers.
    match listed.members.is_empty() {
        true => listed.peers.iter().map(PeerJson::from).collect(),
        false => listed.members.iter().filter_map(member).collect(),
    }
}

fn member(member: &Member) -> Option<PeerJson<'_>> {
    Some(PeerJson {
        state: Some(state_name(member.state())),
        since: Some(member.since),
        is_self: Some(member.is_self),
        ..PeerJson::from(member.peer.as_ref()?)
    })
}

pub fn state_name(state: MemberState) -> &'static str {
    match state {
        MemberState::Alive => "alive",
        MemberState::Suspected => "suspected",
        MemberState::Failed => "failed",
        MemberState::Left => "left",
        MemberState::Revoked => "revoked",
        MemberState::Unspecified => "unknown",
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{json, to_value};

    use super::*;

    #[test]
    fn a_field_appears_only_where_the_request_gives_it_a_meaning() {
        let mut peer = Peer {
            id: "ab".into(),
            name: "n".into(),
            services: [("web".into(), 80)].into(),
            ..Peer::default()
        };
        let mut listed = ListPeersResponse {
            peers: vec![peer.clone()],
            members: Vec::new(),
        };
        let plain = json!([
            {"id": "ab", "name": "n", "addresses": [], "tags": {}, "services": {"web": 80}}
        ]);
        assert_eq!(to_value(super::listed(&listed)).unwrap(), plain);

        listed.members.push(Member {
            peer: Some(peer.clone()),
            state: MemberState::Left.into(),
            since: 7,
            is_self: false,
        });
        let mut all = plain.clone();
        (all[0]["state"], all[0]["since"], all[0]["self"]) =
            (json!("left"), json!(7), json!(false));
        assert_eq!(to_value(super::listed(&listed)).unwrap(), all);

        peer.endpoints.push("[::1]:80".into());
        let drawn = GetPeersResponse {
            peers: vec![peer],
            inclusion_probabilities: vec![0.5],
            ..Default::default()
        };
        let mut draw = plain;
        (draw[0]["endpoints"], draw[0]["inclusion_probability"]) =
            (json!(["[::1]:80"]), json!(0.5));
        assert_eq!(to_value(super::drawn(&drawn)).unwrap(), draw);
    }
}
