//! Carries out what nodes ask for, and counts what they report.

// A new kind of effect, notice or change must be handled here before CI passes.
#![deny(clippy::wildcard_enum_match_arm)]

use std::time::Duration;

use peerlot_gossip::{ChangeKind, Effect, LinkId, Notice, short_id};
use peerlot_identity::Record;

use super::{End, World};
use crate::attack::Member;
use crate::sim::network::{Event, address_of, member_at};

impl World {
    pub(super) fn carry_out(&mut self, member: Member, effect: Effect) {
        let host = &mut self.hosts[member as usize];
        let base = host.link_base;
        match effect {
            Effect::Dial {
                link,
                address,
                expect,
            } => {
                let (link, to) = (LinkId(base + link.0), member_at(address));
                host.ends.push(End {
                    link,
                    peer: to,
                    peer_link: None,
                    last_arrival: Duration::ZERO,
                });
                let round_trip = self.network.arrival() * 2 - self.network.now;
                self.network.schedule(
                    round_trip,
                    member,
                    Event::Dial {
                        link,
                        to,
                        expect,
                        attempt: 0,
                    },
                );
                self.handshakes += 1;
            }
            Effect::Send { link, message } => {
                self.transmit(member, LinkId(base + link.0), message, 0)
            }
            Effect::Close { link, .. } => {
                self.liars
                    .held_links
                    .note_closed(self.network.now, member, link);
                if let Some(End {
                    peer,
                    peer_link: Some(link),
                    last_arrival,
                    ..
                }) = host.take_end(LinkId(base + link.0))
                    && !self.network.loses(member, peer)
                {
                    let at = self.network.arrival().max(last_arrival);
                    self.network.schedule(
                        at,
                        peer,
                        Event::Closed {
                            link,
                            by_peer: true,
                        },
                    );
                }
            }
            Effect::ResolveSeeds => {
                let seeds: Vec<_> = host.seeds.iter().map(|&seed| address_of(seed)).collect();
                self.act(member, |node, now| node.dial_seeds(now, &seeds));
            }
            Effect::Changed(change) => self.count_change(member, change.kind, &change.record),
            Effect::Heard { records, .. } => {
                self.note_heard(member, records.iter().map(|it| short_id(&it.id())));
            }
            Effect::HeardIds { ids, .. } => self.note_heard(member, ids.iter().map(|it| it.id)),
            Effect::Notice(notice) => match notice {
                // The daemon logs these or stores its state. Here the state is read when a node stops.
                Notice::Reached { .. }
                | Notice::Signed
                | Notice::Superseded
                | Notice::CloneFound(_)
                | Notice::CloneGone
                | Notice::Revocation(_) => {}
                _ => unimplemented!("the simulator does not handle {notice:?}"),
            },
            _ => unimplemented!("the simulator does not handle {effect:?}"),
        }
    }

    fn note_heard(&mut self, hearer: Member, ids: impl Iterator<Item = u64> + Clone) {
        let named = ids.map(|id| *self.members.get(&id).expect("no invented id is counted"));
        named.clone().for_each(|member| self.served.hear(member));
        if let Some(heard) = &mut self.heard {
            heard.push((hearer, named.collect()));
        }
    }

    fn count_change(&mut self, member: Member, kind: ChangeKind, record: &Record) {
        let peer = self.members[&short_id(&record.id())];
        let withheld = &mut self.hosts[member as usize].withheld;
        let was_withheld = withheld
            .iter()
            .position(|&other| other == peer)
            .map(|place| withheld.swap_remove(place));
        self.served.admissions += u64::from(kind == ChangeKind::Added);
        self.failures += u64::from(kind == ChangeKind::Failed);
        if kind == ChangeKind::Unresponsive {
            self.withholdings += 1;
            withheld.push(peer);
        }
        match kind {
            ChangeKind::Added | ChangeKind::Recovered => self.served.change(member, peer, 1),
            ChangeKind::Updated => {}
            ChangeKind::Rotated
            | ChangeKind::Unresponsive
            | ChangeKind::Failed
            | ChangeKind::Left
            | ChangeKind::Expired
            | ChangeKind::Revoked => {
                if was_withheld.is_none() {
                    self.served.change(member, peer, -1);
                }
            }
            _ => unimplemented!("the simulator does not handle {kind:?}"),
        }
    }
}
