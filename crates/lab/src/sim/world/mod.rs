//! Drives real gossip nodes as the daemon does, with the network simulated and the signatures,
//! which are real, left unchecked.

mod host;
mod links;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use peerlot_gossip::{ChangeKind, Config, Effect, LinkId, Message, Node, Now, Profile, Remembered};
use peerlot_identity::{
    AuthorityKey, Certificate, Claims, Enrolment, NodeId, NodeKey, Record, Tags,
};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use self::host::{End, Host};
use super::network::{Event, Network, address_of, member_at};
use super::{Cluster, Served};
use crate::attack::{Adversary, Member, Roster};

/// The Unix time at which a simulation starts.
pub const EPOCH: u64 = 1_800_000_000;
const YEAR: u64 = 365 * 24 * 3600;

/// The hearer, the relay and the records.
type Hearing = (Member, NodeId, Vec<Arc<Record>>);

pub struct World {
    pub network: Network,
    pub config: Config,
    pub authority: AuthorityKey,
    pub hosts: Vec<Host>,
    pub served: Served,
    /// What honest nodes heard, if anyone is collecting it.
    pub heard: Option<Vec<Hearing>>,
    /// How often any node has withheld a peer, and given one up as failed.
    pub withholdings: u64,
    pub failures: u64,
    /// Messages that liars have yet to answer.
    pub for_liars: Vec<(Member, LinkId, Message)>,
    liars: Member,
    /// The member that each key was made for.
    members: HashMap<NodeId, Member>,
    bytes: u64,
    handshakes: u64,
    rng: SmallRng,
}

impl World {
    pub fn new(config: Config, liars: Member, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(!seed);
        Self {
            network: Network::new(rng.random()),
            config,
            authority: AuthorityKey::from_seed(rng.random()),
            hosts: Vec::new(),
            served: Served::new(liars),
            heard: None,
            withholdings: 0,
            failures: 0,
            for_liars: Vec::new(),
            liars,
            members: HashMap::new(),
            bytes: 0,
            handshakes: 0,
            rng,
        }
    }

    /// The host of a member, which gets its key and certificate when it is first needed.
    pub fn host(&mut self, member: Member) -> &mut Host {
        while self.hosts.len() <= member as usize {
            let number = self.hosts.len() as Member;
            let key = NodeKey::from_seed(self.rng.random());
            let enrolment = Enrolment {
                node: key.id(),
                name: format!("node-{number}"),
                not_before: EPOCH - YEAR,
                not_after: EPOCH + YEAR,
                tags: Tags::new(),
            };
            let certificate = self
                .authority
                .issue(&enrolment)
                .expect("the enrolment is valid");
            self.members.insert(key.id(), number);
            let record = self.sign(number, &key, &certificate);
            self.hosts.push(Host::new(key, record));
        }
        &mut self.hosts[member as usize]
    }

    fn sign(&self, member: Member, key: &NodeKey, certificate: &Certificate) -> Record {
        let issued = EPOCH + self.network.now.as_secs();
        let claims = Claims {
            addresses: vec![address_of(member)],
            sequence: issued,
            issued,
            expires: issued + self.config.record_lifetime.as_secs(),
            ..Claims::default()
        };
        Record::sign(key, certificate, &claims).expect("the claims are valid")
    }

    fn sign_afresh(&mut self, liar: Member) {
        let host = &self.hosts[liar as usize];
        let record = self.sign(liar, &host.key, host.record.certificate());
        self.hosts[liar as usize].record = Arc::new(record);
    }

    pub fn now_at(&self, member: Member) -> Now {
        let unix = (EPOCH + self.network.now.as_secs())
            .saturating_add_signed(self.hosts[member as usize].clock_offset);
        Now {
            elapsed: self.network.now,
            unix,
        }
    }

    /// Starts a member's node. Its effects wait for the first [`act`](Self::act).
    pub fn boot(&mut self, member: Member, remembered: Remembered) {
        let host = self.host(member);
        let profile = Profile {
            certificate: host.record.certificate().clone(),
            addresses: vec![address_of(member)],
            tags: Tags::new(),
        };
        let key = NodeKey::clone(&host.key);
        let node = Node::new(
            self.now_at(member),
            self.config.clone(),
            key,
            profile,
            remembered,
            self.rng.random(),
        );
        let host = &mut self.hosts[member as usize];
        host.node = Some(Box::new(node.expect("the profile is valid")));
        host.link_base += 1 << 40;
    }

    /// Calls a member's node, if it runs, and carries out the effects.
    pub fn act<T>(&mut self, member: Member, call: impl FnOnce(&mut Node, Now) -> T) -> Option<T> {
        let now = self.now_at(member);
        let result = call(self.hosts[member as usize].node.as_mut()?, now);
        while let Some(effect) = self.hosts[member as usize].node.as_mut()?.poll_effect() {
            self.carry_out(member, effect);
        }
        let host = &mut self.hosts[member as usize];
        host.deadline = host.node.as_ref()?.next_deadline();
        self.arm_timer(member);
        Some(result)
    }

    fn arm_timer(&mut self, member: Member) {
        let host = &mut self.hosts[member as usize];
        if host.timer.is_none_or(|armed| host.deadline < armed) {
            host.timer = Some(host.deadline);
            self.network.schedule(host.deadline, member, Event::Timer);
        }
    }

    /// Handles the next event before `limit`, if there is one, and says whose it was.
    pub fn step(&mut self, limit: Duration) -> Option<Member> {
        let (member, event) = self.network.next_before(limit)?;
        let host = &mut self.hosts[member as usize];
        if host.stalled_until > self.network.now {
            self.network.schedule(host.stalled_until, member, event);
            return Some(member);
        }
        let base = host.link_base;
        match event {
            Event::Timer if host.timer.is_some_and(|armed| armed <= self.network.now) => {
                host.timer = None;
                if host.deadline > self.network.now {
                    self.arm_timer(member);
                } else {
                    self.act(member, |node, now| node.advance(now));
                }
            }
            Event::Dial {
                link,
                to,
                expect,
                attempt,
            } if host.end(link).is_some() => {
                self.shake_hands(member, link, to, expect, attempt);
            }
            Event::Transmit {
                link,
                message,
                attempt,
            } => self.transmit(member, link, message, attempt),
            Event::Deliver { link, message } if host.end(link).is_some() => {
                self.act(member, |node, now| {
                    node.receive(now, LinkId(link.0 - base), message)
                });
            }
            Event::Closed { link, by_peer } if host.take_end(link).is_some() => {
                self.act(member, |node, now| {
                    node.closed(now, LinkId(link.0 - base), by_peer)
                });
            }
            _ => {}
        }
        Some(member)
    }

    fn carry_out(&mut self, member: Member, effect: Effect) {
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
            Effect::Heard { relay, records } => {
                records
                    .iter()
                    .for_each(|record| self.served.hear(owner(record)));
                if let Some(heard) = &mut self.heard {
                    heard.push((member, relay, records));
                }
            }
            _ => {}
        }
    }

    fn count_change(&mut self, member: Member, kind: ChangeKind, record: &Record) {
        let peer = self.members[&record.id()];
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
            _ if was_withheld.is_some() => {}
            _ => self.served.change(member, peer, -1),
        }
    }

    pub fn records_of(&mut self, members: &[Member]) -> Vec<Arc<Record>> {
        members
            .iter()
            .map(|&member| self.host(member).record.clone())
            .collect()
    }
}

/// The member whose record this is, going by its address.
pub fn owner(record: &Record) -> Member {
    member_at(record.addresses()[0])
}

impl Cluster for World {
    /// Plays a seed that happens to hold exactly `sample`.
    fn start_with(&mut self, member: Member, sample: &[Member]) {
        let (records, memory) = (self.records_of(sample), self.config.sampler.memory);
        self.boot(member, Remembered::default());
        let now = self.now_at(member);
        if let (Some(node), Some(seed)) = (&mut self.hosts[member as usize].node, records.first())
            && let Some(link) = node.join(now, seed.addresses()[0])
        {
            node.connected(now, link, seed.certificate());
            for page in records.chunks(peerlot_gossip::limits::MAX_ITEMS) {
                node.receive(
                    now,
                    link,
                    Message::Sample {
                        records: page.to_vec(),
                        revocations: Vec::new(),
                        more: true,
                        partial: sample.len() > memory,
                    },
                );
            }
            node.closed(now, link, true);
            let effects: Vec<_> = std::iter::from_fn(|| node.poll_effect()).collect();
            for effect in effects {
                if !matches!(effect, Effect::Dial { link: dialled, .. } if dialled == link) {
                    self.carry_out(member, effect);
                }
            }
        }
        self.act(member, |_, _| ());
    }

    fn start_from(&mut self, member: Member, seed: Member) {
        self.host(member).seeds = vec![seed];
        self.boot(member, Remembered::default());
        self.act(member, |_, _| ());
    }

    fn kill(&mut self, member: Member) {
        let host = &mut self.hosts[member as usize];
        (host.ends, host.withheld, host.timer) = (Vec::new(), Vec::new(), None);
        for record in host.node.take().iter().flat_map(|node| node.peers()) {
            self.served.change(member, self.members[&record.id()], -1);
        }
    }

    fn round(&mut self, roster: &Roster, adversary: &mut Adversary) {
        let end = self.network.now + self.config.interval;
        for liar in adversary.signers(roster) {
            self.sign_afresh(liar);
        }
        let mut callers = vec![Vec::new(); self.hosts.len()];
        for (liar, target) in adversary.calls(roster) {
            callers[target as usize].push(liar);
        }
        while let Some(member) = self.step(end) {
            // A node takes its calls along with its first event, while it is in the processor's cache.
            if let Some(liars) = callers.get_mut(member as usize) {
                self.take_calls(member, std::mem::take(liars), roster, adversary);
            }
            self.answer_as_liars(roster, adversary);
        }
    }

    fn served(&self) -> &Served {
        &self.served
    }

    fn bytes(&self) -> u64 {
        self.bytes
    }

    fn handshakes(&self) -> u64 {
        self.handshakes
    }
}
