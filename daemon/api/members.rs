//! ListPeers: the peers that a draw could return, and on request every member known.

use peerlot_identity::Record;
use peerlot_proto::v1::{ListPeersRequest, ListPeersResponse, Member, MemberState};
use tonic::Status;

use super::draw::Filter;
use super::{convert, guard};
use crate::clock::unix_now;
use crate::handle::{Handle, Peers};

pub fn list(handle: &Handle, request: ListPeersRequest) -> Result<ListPeersResponse, Status> {
    let filter = Filter::new(request.tags, &[])?.offering(&request.service)?;
    let held = guard::peers(handle, request.require_healthy)?;
    let matching = held.records.iter().filter(|record| filter.matches(record));
    Ok(ListPeersResponse {
        peers: convert::listing(matching, &held.hidden, filter.service()),
        members: match request.all {
            true => all(handle, &held, &filter),
            false => Vec::new(),
        },
    })
}

fn all(handle: &Handle, held: &Peers, filter: &Filter) -> Vec<Member> {
    let (status, mut members) = (handle.status.load(), Vec::new());
    let mut add = |record: &Record, state: MemberState, since: u64| {
        if filter.matches(record) {
            members.push(Member {
                peer: Some(convert::peer_offering(
                    record,
                    &held.hidden,
                    filter.service(),
                )),
                state: state.into(),
                since,
                is_self: record.id() == status.record.id(),
            });
        }
    };
    let own_state = match status.revoked {
        true => MemberState::Revoked,
        false => MemberState::Alive,
    };
    add(&status.record, own_state, held.roster.own_since);
    for record in &held.records {
        let since = held.roster.alive_since(&record.id());
        add(record, MemberState::Alive, since.unwrap_or_default());
    }
    for absent in held.roster.absent(unix_now()) {
        add(&absent.record, absent.state, absent.since);
    }
    members.sort_unstable_by(|a, b| order(a).cmp(&order(b)));
    members
}

fn order(member: &Member) -> Option<(&str, &str)> {
    member.peer.as_ref().map(|it| (&it.name[..], &it.id[..]))
}
