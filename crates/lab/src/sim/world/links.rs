//! What QUIC would do: handshakes, retransmission and resets.

use std::time::Duration;

use peerlot_gossip::costs::HANDSHAKE_BYTES;
use peerlot_gossip::{LinkId, Message};
use peerlot_identity::NodeId;

use super::{End, ToLiar, World};
use crate::attack::Member;
use crate::sim::network::{Event, INITIAL_BYTES, address_of, wire_bytes};

/// Retransmissions after which a link counts as broken: about QUIC's idle timeout.
const MAX_ATTEMPTS: u32 = 10;

impl World {
    pub(super) fn shake_hands(
        &mut self,
        from: Member,
        link: LinkId,
        to: Member,
        expect: Option<NodeId>,
        attempt: u32,
    ) {
        let (is_liar, now) = (to < self.liar_count, self.network.now);
        let target = self.host(to);
        let listens =
            (is_liar || target.node.is_some()) && !target.firewalled && target.stalled_until <= now;
        let certificate = target.certificate().clone();
        if !listens || self.network.loses(from, to) || self.network.loses(to, from) {
            self.hosts[from as usize].bytes_sent += INITIAL_BYTES;
            let at = self.network.retransmission(attempt);
            self.network.schedule(
                at,
                from,
                Event::Dial {
                    link,
                    to,
                    expect,
                    attempt: attempt + 1,
                },
            );
            return;
        }
        self.hosts[from as usize].bytes_sent += HANDSHAKE_BYTES / 2;
        if !is_liar {
            self.hosts[to as usize].bytes_sent += HANDSHAKE_BYTES - HANDSHAKE_BYTES / 2;
        }
        let own = self.hosts[from as usize].certificate().clone();
        if expect.is_some_and(|expected| expected != certificate.node())
            || certificate.check_time(self.now_at(from).unix).is_err()
            || own.check_time(self.now_at(to).unix).is_err()
        {
            self.network.schedule(
                now,
                from,
                Event::Closed {
                    link,
                    by_peer: false,
                },
            );
            return;
        }
        if is_liar {
            let hello = Message::Hello {
                record: self.hosts[to as usize].record.clone(),
                instance: 0,
            };
            self.reply(from, link, hello, Duration::ZERO);
        } else {
            let now = self.now_at(to);
            let target = &mut self.hosts[to as usize];
            let accepted = target
                .node
                .as_mut()
                .map(|node| node.accepted(now, address_of(from), &own));
            let peer_link = accepted.map(|accepted| LinkId(target.link_base + accepted.0));
            let end = |accepted| End {
                link: accepted,
                peer: from,
                peer_link: Some(link),
                last_arrival: Duration::ZERO,
            };
            target.ends.extend(peer_link.map(end));
            if let Some(end) = self.hosts[from as usize].end(link) {
                end.peer_link = peer_link;
            }
            self.liars.held_links.note_honest_arrival(to);
            self.act(to, |_, _| ());
        }
        let local = LinkId(link.0 - self.hosts[from as usize].link_base);
        self.act(from, |node, now| node.connected(now, local, &certificate));
    }

    pub(super) fn transmit(&mut self, from: Member, link: LinkId, message: Message, attempt: u32) {
        let Some(&mut End {
            peer, peer_link, ..
        }) = self.hosts[from as usize].end(link)
        else {
            return;
        };
        self.hosts[from as usize].bytes_sent += wire_bytes(&message);
        let target = &mut self.hosts[peer as usize];
        let is_liar = peer < self.liar_count;
        if !(is_liar || target.node.is_some()) || self.network.loses(from, peer) {
            if !message.is_datagram() {
                let retry = Event::Transmit {
                    link,
                    message,
                    attempt: attempt + 1,
                };
                let event = if attempt < MAX_ATTEMPTS {
                    retry
                } else {
                    Event::Closed {
                        link,
                        by_peer: false,
                    }
                };
                self.network
                    .schedule(self.network.retransmission(attempt), from, event);
            }
        } else if is_liar {
            self.to_liars.push(ToLiar {
                from,
                link,
                liar: peer,
                message,
            });
        } else if let Some(peer_link) =
            peer_link.filter(|&peer_link| target.end(peer_link).is_some())
        {
            let at = self.network.arrival();
            if let Some(end) = self.hosts[from as usize].end(link) {
                end.last_arrival = end.last_arrival.max(at);
            }
            self.network.schedule(
                at,
                peer,
                Event::Deliver {
                    link: peer_link,
                    message,
                },
            );
        } else {
            // A stateless reset, since the other end no longer knows the link.
            let round_trip = self.network.arrival() * 2 - self.network.now;
            self.network.schedule(
                round_trip,
                from,
                Event::Closed {
                    link,
                    by_peer: false,
                },
            );
        }
    }

    /// Sends a liar's message after a delay. Liars suffer no loss.
    pub fn reply(&mut self, to: Member, link: LinkId, message: Message, delay: Duration) {
        let at = self.network.arrival() + delay;
        self.network
            .schedule(at, to, Event::Deliver { link, message });
    }
}
