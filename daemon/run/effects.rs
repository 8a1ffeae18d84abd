//! Passes events into the gossip core, and carries out what it asks for.

// The core's enums are non-exhaustive, so each match needs a wildcard. These lints fail as soon as
// a wildcard covers a variant that exists.
#![deny(
    clippy::wildcard_enum_match_arm,
    clippy::match_wildcard_for_single_variants
)]

use std::fmt::Debug;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use peerlot_gossip::{Effect, Farewell, LinkId, Message, Notice, Refusal};
use peerlot_identity::NodeId;
use peerlot_transport::{CloseReason, Link, LinkError, Refused};
use tracing::{debug, error, info, warn};

use super::Daemon;
use super::addresses::Addresses;
use super::commands::JoinReply;
use super::reload::Reread;
use super::storage::Outcome;
use crate::services::LeaseId;

/// What the loop's tasks tell it. A duration is the time at which the work began.
pub enum Event {
    Incoming(Result<Link, Refused>),
    Connected(LinkId, Link),
    Message(LinkId, Bytes),
    Ended(LinkId, LinkError),
    SeedResolved(String, Duration, io::Result<Vec<SocketAddr>>),
    JoinResolved(String, io::Result<Vec<SocketAddr>>, JoinReply),
    AddressesListed(Duration, anyhow::Result<Addresses>),
    Reread(Duration, anyhow::Result<Box<Reread>>),
    Storage(Outcome),
    Checked(LeaseId, Result<(), String>),
    LeaseEnded,
}

impl Daemon {
    pub(super) fn handle(&mut self, event: Event) {
        let now = self.now();
        match event {
            // A handshake can finish after the reload that retired its authority.
            Event::Incoming(Ok(link)) if !self.trusts(&link) => link.close(CloseReason::Done),
            Event::Connected(id, link) if !self.trusts(&link) => {
                self.links.close(id, CloseReason::Done);
                self.node.closed(now, id, false);
                self.attempt_failed(id, &"the peer's authority is no longer trusted");
            }
            Event::Incoming(Ok(link)) => {
                let peer = link.certificate().node();
                if let Err(offence) = self.intake.admit_link(now, peer, self.node.counters_mut()) {
                    link.close(CloseReason::Busy);
                    self.log_offence(peer, link.remote(), &offence);
                } else {
                    let id = self.node.accepted(now, link.remote(), link.certificate());
                    self.links.adopt(id, link, &self.events);
                }
            }
            Event::Incoming(Err(Refused { address, error })) => {
                self.node.counters_mut().refuse(Refusal::Handshake, 1);
                if is_routine(&error) {
                    debug!(%address, %error, "a caller gave up");
                } else if let Some(repeats) =
                    self.throttle.allows(now.elapsed, address.ip(), &error)
                {
                    warn!(%address, repeats, "refused a caller: {error}");
                }
            }
            Event::Connected(id, link) => {
                self.node.connected(now, id, link.certificate());
                self.links.connected(id, link);
            }
            Event::Message(id, bytes) => self.receive(id, bytes),
            Event::Ended(id, error) => {
                if matches!(error, LinkError::TooLarge { .. }) {
                    self.node.counters_mut().refuse(Refusal::TooLarge, 1);
                }
                let by_peer =
                    matches!(error, LinkError::Closed(reason) if reason != CloseReason::Leaving);
                self.node.closed(now, id, by_peer);
                if let Some(address) = self.links.remove(id)
                    && !self.attempt_failed(id, &error)
                    && !is_routine(&error)
                    && let Some(repeats) = self.throttle.allows(now.elapsed, address.ip(), &error)
                {
                    warn!(%address, repeats, "lost a link: {error}");
                }
            }
            Event::SeedResolved(seed, began, addresses) => self.dial_seed(seed, began, addresses),
            Event::JoinResolved(target, addresses, reply) => {
                self.dial_join(&target, addresses, reply)
            }
            Event::AddressesListed(began, listed) => self.addresses_listed(now, began, listed),
            Event::Reread(began, reread) => self.finish_reload(began, reread),
            Event::Checked(lease, verdict) => self.registry.checked(lease, verdict),
            Event::LeaseEnded => self.registry.invalidate(),
            Event::Storage(outcome) => {
                if !matches!(outcome, Outcome::Intact) {
                    self.publisher.invalidate_status();
                }
                self.storage.finished(now.elapsed, outcome);
            }
        }
        self.carry_out_effects();
    }

    fn trusts(&self, link: &Link) -> bool {
        let issuer = link.certificate().authority();
        self.authorities
            .iter()
            .any(|authority| authority.id() == issuer)
    }

    fn receive(&mut self, id: LinkId, bytes: Bytes) {
        let Some(link) = self.links.established(id) else {
            return;
        };
        let (now, peer, address) = (self.now(), link.certificate().node(), link.remote());
        match self.intake.open(now, peer, bytes, self.node.counters_mut()) {
            Ok(Some(message)) => {
                let exchanges = self.node.counters().exchanges;
                // Pings keep arriving where only the way out is cut.
                let counts = peer != self.node.id() && !matches!(message, Message::Ping);
                let has_more = matches!(message, Message::Sample { more: true, .. });
                self.node.receive(now, id, message);
                if counts {
                    let ends_exchange = !has_more && self.node.counters().exchanges > exchanges;
                    self.publisher.heard(now, ends_exchange);
                }
            }
            Ok(None) => {}
            Err(offence) => {
                self.links.close(id, CloseReason::Misbehaved);
                self.node.closed(now, id, false);
                self.attempt_failed(
                    id,
                    &format_args!("the peer broke the protocol or a limit: {offence}"),
                );
                self.log_offence(peer, address, &offence);
            }
        }
    }

    fn log_offence(&mut self, peer: NodeId, address: SocketAddr, offence: &dyn std::fmt::Display) {
        if let Some(repeats) = self
            .throttle
            .allows(self.started.elapsed(), address.ip(), offence)
        {
            warn!(%peer, %address, repeats, "closed the link of a member that broke the protocol or a limit: {offence}");
        }
    }

    /// Tells whoever waits on a dial that it failed, and says whether anyone did.
    fn attempt_failed(&mut self, id: LinkId, error: &dyn std::fmt::Display) -> bool {
        self.seed_failed(id, error) || self.join_failed(id, error)
    }

    pub(super) fn carry_out_effects(&mut self) {
        while let Some(effect) = self.node.poll_effect() {
            match effect {
                Effect::Dial {
                    link,
                    address,
                    expect,
                } => {
                    let (fresh, endpoint) = (self.node.needs_fresh_port(link), &self.endpoint);
                    (self.links).dial(link, address, expect, fresh, endpoint, &self.events);
                }
                Effect::Send { link, message } => {
                    let dropped = !self.links.send(link, &message);
                    self.node
                        .counters_mut()
                        .refuse(Refusal::SendQueue, dropped.into());
                }
                Effect::Close { link, farewell } => self.close_link(link, farewell),
                Effect::ResolveSeeds => self.resolve_seeds(),
                Effect::Changed(change) => {
                    self.storage.peers_changed();
                    self.seeds.peers_changed();
                    self.publisher.add(self.now(), change);
                }
                Effect::Heard { relay, records } => {
                    self.monitor.hear(relay, &records, self.now().unix)
                }
                Effect::HeardIds { relay, ids, .. } => {
                    self.monitor.hear_ids(relay, &ids, self.now().unix)
                }
                Effect::Notice(notice) => self.handle_notice(notice),
                unknown => log_unhandled(&unknown),
            }
        }
    }

    fn close_link(&mut self, id: LinkId, cause: Farewell) {
        let (reason, error) = match cause {
            Farewell::Done => (CloseReason::Done, None),
            Farewell::TimedOut => (CloseReason::Done, Some(LinkError::TimedOut.to_string())),
            Farewell::Busy => (CloseReason::Busy, None),
            Farewell::Revoked => (
                CloseReason::Revoked,
                Some("the peer's key is revoked".into()),
            ),
            Farewell::Untrusted => (CloseReason::Untrusted, None),
            Farewell::Misbehaved => (CloseReason::Misbehaved, None),
            unknown => {
                log_unhandled(&unknown);
                (CloseReason::Done, None)
            }
        };
        if cause == Farewell::Misbehaved
            && let Some(link) = self.links.established(id)
        {
            let (peer, address) = (link.certificate().node(), link.remote());
            self.log_offence(peer, address, &"it greeted twice, or as another member");
        }
        self.links.close(id, reason);
        match error {
            Some(error) => self.attempt_failed(id, &error),
            None => self.attempt_failed(id, &LinkError::ClosedHere),
        };
    }

    fn handle_notice(&mut self, notice: Notice) {
        self.publisher.invalidate_status();
        match notice {
            Notice::Reached { link, record } => {
                self.seed_answered(link, &record);
                self.join_answered(link, record);
            }
            Notice::Signed => self.storage.save_soon(),
            Notice::Revocation(id) => {
                self.storage.save_soon();
                self.publisher.revoked(self.now(), id, id == self.node.id());
                info!(%id, "a key is revoked");
            }
            Notice::Superseded => info!(
                "peers held a newer record from an earlier run of this node; signed a newer one still"
            ),
            Notice::CloneGone => info!("the other process with this node's key no longer answers"),
            // This is logged with the other problems of health.
            Notice::CloneFound(_) => {}
            unknown => log_unhandled(&unknown),
        }
    }
}

fn log_unhandled(request: &dyn Debug) {
    error!(
        ?request,
        "the daemon does not handle this request of the gossip core; please report this bug"
    );
}

/// Whether a link ended in one of the ways that links do in a healthy cluster.
fn is_routine(error: &LinkError) -> bool {
    use CloseReason::{Busy, Done, Leaving};
    matches!(
        error,
        LinkError::Closed(Done | Leaving | Busy)
            | LinkError::ClosedHere
            | LinkError::Reset
            | LinkError::TimedOut
            | LinkError::Unreachable { .. }
    )
}
