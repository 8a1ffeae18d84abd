//! The link pool: every link and dial, its deadline, and who gets a place when the pool is full.

mod link;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{AuthorityId, Certificate, NodeId, Record};
use rand::rngs::StdRng;
use rand::{Rng, RngExt};

use crate::bounded::BoundedMap;
use crate::event::{CloseReason, Event, LinkInfo, Outbox, Purpose};
use crate::limits::{
    GOSSIP_LINKS, MAX_INBOUND_LINKS, MAX_INBOUND_LINKS_PER_PEER, MAX_OUTBOUND_LINKS,
};
use crate::records::supersedes;
use crate::{Effect, LinkId, Refusal};
use link::{Link, State};

/// Dials to one peer at once. With the limit on probes, they take half the outbound links.
const MAX_DIALS_PER_PEER: usize = 2;
/// Dials to members that are being vetted. A burst of the dead must leave room for probes and gossip.
const MAX_VETTING_LINKS: usize = MAX_OUTBOUND_LINKS / 4;
/// Inbound links that are too new to be closed for room, so that each caller gets its answer.
const NEWEST_LINKS: usize = 16;
/// Rounds in which the count of a key's calls halves.
const CALLS_HALF_LIFE_ROUNDS: u64 = 512;
/// Keys whose calls are counted. With more liars than this, a full pool closes links at random.
const MAX_COUNTED_CALLERS: usize = 4096;

pub(crate) struct LinkPool {
    rng: StdRng,
    /// Oldest first, and so in order of id.
    links: Vec<Link>,
    issued: u64,
    /// The links that each key has opened lately, while the pool was at least half full.
    calls: BoundedMap<NodeId, u32>,
}

/// Opening links.
impl LinkPool {
    pub fn new(mut rng: StdRng) -> Self {
        Self {
            links: Vec::new(),
            issued: 0,
            calls: BoundedMap::new(MAX_COUNTED_CALLERS, rng.next_u64()),
            rng,
        }
    }

    pub fn round(&mut self, round: u64) {
        if round.is_multiple_of(CALLS_HALF_LIFE_ROUNDS) {
            self.calls.retain(|_, calls| {
                *calls /= 2;
                *calls > 0
            });
            self.links.iter_mut().for_each(|link| link.calls /= 2);
        }
    }

    /// Makes room for a caller. [`connected`](Self::connected) must follow.
    pub fn accept(&mut self, remote: SocketAddr, peer: NodeId, out: &mut Outbox) -> LinkId {
        let inbound = || {
            self.links
                .iter()
                .filter(|it| it.purpose == Purpose::Inbound)
        };
        let (count, own) = (
            inbound().count(),
            inbound().filter(|it| it.peer == Some(peer)),
        );
        let unwanted = if own.clone().count() >= MAX_INBOUND_LINKS_PER_PEER {
            own.min_by_key(|link| link.last_heard).map(|link| link.id)
        } else if count >= MAX_INBOUND_LINKS {
            self.most_insistent(count - NEWEST_LINKS)
        } else {
            None
        };
        if let Some(link) = unwanted {
            out.refuse(Refusal::LinkLimit);
            self.close(link, CloseReason::Busy, out);
        }
        let link = self.add(Purpose::Inbound, remote, Some(peer), out.elapsed(), out);
        if count >= MAX_INBOUND_LINKS / 2 {
            let calls = self.calls.entry(peer, || 0);
            *calls = calls.saturating_add(1);
            let own = self.links.iter_mut().filter(|it| it.peer == Some(peer));
            own.for_each(|link| link.calls = *calls);
        }
        link
    }

    /// Of the `oldest` inbound links, one whose key has opened the most lately. Liars who keep
    /// retaking places thus push out each other, and not a member that called once.
    fn most_insistent(&mut self, oldest: usize) -> Option<LinkId> {
        let inbound = self
            .links
            .iter()
            .filter(|it| it.purpose == Purpose::Inbound);
        // A link from before the counting began is one call too.
        let calls = inbound
            .take(oldest)
            .map(|link| (link.calls.max(1), link.id));
        let most = calls.clone().map(|(calls, _)| calls).max()?;
        let mut tied = calls.filter(|&(calls, _)| calls == most);
        let chosen = self.rng.random_range(0..tied.clone().count());
        tied.nth(chosen).map(|(_, link)| link)
    }

    /// Returns `None` if there is no room.
    pub fn dial(
        &mut self,
        purpose: Purpose,
        address: SocketAddr,
        expect: Option<NodeId>,
        deadline: Duration,
        out: &mut Outbox,
    ) -> Option<LinkId> {
        if self.links.len() - self.count(Purpose::Inbound) >= MAX_OUTBOUND_LINKS
            || (purpose == Purpose::Vetting && self.count(purpose) >= MAX_VETTING_LINKS)
        {
            out.refuse(Refusal::LinkLimit);
            out.emit(Event::LinkEnded {
                link: None,
                purpose,
                peer: expect,
                greeted: false,
            });
            return None;
        }
        let link = self.add(purpose, address, expect, deadline, out);
        out.effect(Effect::Dial {
            link,
            address,
            expect,
        });
        Some(link)
    }

    fn add(
        &mut self,
        purpose: Purpose,
        remote: SocketAddr,
        peer: Option<NodeId>,
        deadline: Duration,
        out: &Outbox,
    ) -> LinkId {
        self.issued += 1;
        self.links.push(Link {
            id: LinkId(self.issued),
            purpose,
            remote,
            state: State::Dialling { deadline },
            peer,
            certified: None,
            greeting: None,
            calls: 0,
            opened: out.elapsed(),
            last_heard: out.elapsed(),
        });
        LinkId(self.issued)
    }

    /// The handshake is done.
    pub fn connected(
        &mut self,
        id: LinkId,
        certificate: &Certificate,
        out: &mut Outbox,
    ) -> Option<LinkInfo> {
        let link = self.get_mut(id)?;
        let State::Dialling { deadline } = link.state else {
            return None;
        };
        link.state = match link.purpose {
            Purpose::Inbound | Purpose::Gossip => State::Idle,
            _ => State::AwaitingHello { deadline },
        };
        link.peer = Some(certificate.node());
        link.certified = Some((certificate.authority(), certificate.not_after()));
        link.last_heard = out.elapsed();
        out.counters.handshakes += 1;
        link.info()
    }
}

/// Using links.
impl LinkPool {
    /// Notes that a message has come.
    pub fn heard(&mut self, id: LinkId, now: Duration) -> Option<LinkInfo> {
        let link = self.get_mut(id)?;
        link.last_heard = now;
        link.info()
    }

    /// Takes a greeting. Each end offers its own record, once: anything else closes the link.
    pub fn greeted(&mut self, id: LinkId, record: &Arc<Record>, out: &mut Outbox) -> bool {
        let Some(link) = self.get_mut(id) else {
            return false;
        };
        let offence = if link.peer != Some(record.id()) {
            Refusal::Impersonation
        } else if link.greeting.is_some() {
            Refusal::Unsolicited
        } else {
            link.greeting = Some(record.clone());
            if matches!(link.state, State::AwaitingHello { .. }) {
                link.state = State::Idle;
            }
            return true;
        };
        out.refuse(offence);
        self.close(id, CloseReason::Misbehaved, out);
        false
    }

    /// Keeps a link's greeting up to date, if this is a newer record of its peer.
    pub fn greeted_again(&mut self, id: LinkId, record: &Arc<Record>) {
        let greeting = self.get_mut(id).and_then(|link| link.greeting.as_mut());
        if let Some(old) = greeting.filter(|old| old.id() == record.id() && supersedes(record, old))
        {
            *old = record.clone();
        }
    }

    pub fn await_reply(&mut self, id: LinkId, deadline: Duration) {
        if let Some(link) = self.get_mut(id).filter(|link| link.is_up()) {
            link.state = State::AwaitingReply { deadline };
        }
    }

    pub fn replied(&mut self, id: LinkId) {
        if let Some(link) = self.get_mut(id).filter(|link| link.is_up()) {
            link.state = State::Idle;
        }
    }

    /// Keeps a link that has served to join as one of the gossip links.
    pub fn keep_for_gossip(&mut self, id: LinkId) {
        if let Some(link) = self.get_mut(id) {
            link.purpose = Purpose::Gossip;
        }
    }

    /// Moves every deadline to `until` at the least.
    pub fn extend_deadlines(&mut self, until: Duration) {
        let states = self.links.iter_mut().map(|link| &mut link.state);
        for deadline in states.filter_map(State::deadline_mut) {
            *deadline = until.max(*deadline);
        }
    }
}

/// Closing links.
impl LinkPool {
    pub fn close(&mut self, link: LinkId, reason: CloseReason, out: &mut Outbox) {
        if self.ended(link, out) {
            let farewell = reason;
            out.effect(Effect::Close { link, farewell });
        }
    }

    /// Forgets a link, and says whether it was there.
    pub fn ended(&mut self, id: LinkId, out: &mut Outbox) -> bool {
        let Some(position) = self.position(id) else {
            return false;
        };
        let link = self.links.remove(position);
        out.emit(Event::LinkEnded {
            link: Some(id),
            purpose: link.purpose,
            peer: link.peer,
            greeted: link.greeting.is_some(),
        });
        true
    }

    pub fn disconnect(&mut self, peer: NodeId, reason: CloseReason, out: &mut Outbox) {
        self.close_where(reason, out, |link| link.peer == Some(peer));
    }

    pub fn cancel_dials(&mut self, peer: NodeId, out: &mut Outbox) {
        self.close_where(CloseReason::Done, out, |link| link.is_dial_to(peer));
    }

    /// Gives up the oldest dial to a peer, if there is no room for another.
    pub fn make_room_for_dial(&mut self, peer: NodeId, out: &mut Outbox) {
        let mut dials = self.links.iter().filter(|link| link.is_dial_to(peer));
        if dials.clone().count() >= MAX_DIALS_PER_PEER
            && let Some(oldest) = dials.next()
        {
            self.close(oldest.id, CloseReason::TimedOut, out);
        }
    }

    /// Closes every link and dial on which a silent peer should have answered.
    pub fn close_silent(&mut self, record: &Record, out: &mut Outbox) {
        self.close_where(CloseReason::TimedOut, out, |link| {
            link.leads_to(record) || link.is_dial_to(record.id())
        });
    }

    /// Such a peer may have a new certificate by now, and is welcome to dial again with it.
    pub fn retain_authorities(&mut self, trusted: &[AuthorityId], out: &mut Outbox) {
        self.close_where(CloseReason::Done, out, |link| {
            link.certified
                .is_some_and(|(authority, _)| !trusted.contains(&authority))
        });
    }

    /// Closes the links that are past their deadline or their certificate. A link can outlast the
    /// certificate that it began with, though its peer `has_renewed` in time.
    pub fn expire(&mut self, has_renewed: impl Fn(&NodeId) -> bool, out: &mut Outbox) {
        let now = out.now;
        self.close_where(CloseReason::TimedOut, out, |link| {
            link.deadline().is_some_and(|due| due <= now.elapsed)
        });
        let outdated = |link: &Link| link.certified.is_some_and(|(_, end)| end <= now.unix);
        self.close_where(CloseReason::Done, out, |link| {
            outdated(link) && link.peer.as_ref().is_some_and(&has_renewed)
        });
        self.close_where(CloseReason::Untrusted, out, outdated);
    }

    /// Closes the links that this node opened and has no more use for. It keeps the newest gossip
    /// links, one link to the `watched` peer, and those that are `in_use`.
    pub fn prune(
        &mut self,
        watched: Option<NodeId>,
        in_use: impl Fn(LinkId) -> bool,
        out: &mut Outbox,
    ) {
        let (mut gossip_links, mut watching) = (0, false);
        let mut unwanted = Vec::new();
        for link in self.links.iter().rev().filter(|link| link.is_up()) {
            let spare = match link.purpose {
                Purpose::Gossip => {
                    gossip_links += 1;
                    gossip_links > GOSSIP_LINKS
                }
                Purpose::Probe | Purpose::Checkup | Purpose::DialBack | Purpose::Vetting => true,
                Purpose::Inbound | Purpose::Seed | Purpose::LostPeer | Purpose::CloneCheck => {
                    continue;
                }
            };
            let watches = link.peer == watched && !watching && link.purpose != Purpose::DialBack;
            watching |= watches;
            if spare && !watches && link.state == State::Idle && !in_use(link.id) {
                unwanted.push(link.id);
            }
        }
        for link in unwanted {
            self.close(link, CloseReason::Done, out);
        }
    }

    fn close_where(
        &mut self,
        reason: CloseReason,
        out: &mut Outbox,
        unwanted: impl Fn(&Link) -> bool,
    ) {
        let chosen = self.links.iter().filter(|link| unwanted(link));
        for link in Vec::from_iter(chosen.map(|link| link.id)) {
            self.close(link, reason, out);
        }
    }
}

/// Looking links up.
impl LinkPool {
    fn position(&self, id: LinkId) -> Option<usize> {
        self.links.binary_search_by_key(&id, |link| link.id).ok()
    }

    fn get(&self, id: LinkId) -> Option<&Link> {
        self.position(id).map(|position| &self.links[position])
    }

    fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.position(id).map(|position| &mut self.links[position])
    }

    /// `None` unless it is established.
    pub fn info(&self, id: LinkId) -> Option<LinkInfo> {
        self.get(id)?.info()
    }

    pub fn purpose(&self, id: LinkId) -> Option<Purpose> {
        self.get(id).map(|link| link.purpose)
    }

    pub fn greeting(&self, id: LinkId) -> Option<&Arc<Record>> {
        self.get(id)?.greeting.as_ref()
    }

    /// Oldest first.
    pub fn established(&self) -> impl DoubleEndedIterator<Item = LinkInfo> {
        self.links.iter().filter_map(Link::info)
    }

    /// The links and dials that have this purpose.
    pub fn count(&self, purpose: Purpose) -> usize {
        let links = self.links.iter();
        links.filter(|link| link.purpose == purpose).count()
    }

    /// The links and dials of any purpose, and the keys whose calls are counted.
    pub fn entries(&self) -> usize {
        self.links.len() + self.calls.len()
    }

    /// Whether this node has dialled the peer, or is dialling it.
    pub fn is_outbound_to(&self, peer: NodeId) -> bool {
        let mut links = self.links.iter();
        links.any(|link| link.purpose != Purpose::Inbound && link.peer == Some(peer))
    }

    pub fn is_joining_at(&self, address: SocketAddr) -> bool {
        let mut links = self.links.iter();
        links.any(|link| link.purpose.is_join() && link.remote == address)
    }

    /// The newest lasting link to the record's owner, at one of the record's addresses.
    pub fn to(&self, record: &Record) -> Option<LinkId> {
        let mut lasting = self.links.iter().rev();
        lasting
            .find(|link| link.is_up() && link.purpose != Purpose::DialBack && link.leads_to(record))
            .map(|link| link.id)
    }

    pub fn count_to(&self, record: &Record) -> usize {
        let links = self.links.iter();
        links
            .filter(|link| link.is_up() && link.leads_to(record))
            .count()
    }

    /// The gossip link that has been quiet longest.
    pub fn quietest_gossip_link(&self) -> Option<LinkInfo> {
        let links = self.links.iter();
        let gossip = links.filter(|link| link.purpose == Purpose::Gossip && link.is_up());
        gossip.min_by_key(|link| link.last_heard)?.info()
    }

    /// The links on which nothing has come `since` then.
    pub fn silent(&self, since: Duration) -> impl Iterator<Item = LinkInfo> {
        let silent = self.links.iter().filter(move |it| it.last_heard <= since);
        silent.filter_map(Link::info)
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.links.iter().filter_map(Link::deadline).min()
    }
}
