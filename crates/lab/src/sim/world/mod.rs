//! Drives real gossip nodes as the daemon does, with the network simulated and the signatures,
//! which are real, left unchecked.

mod effects;
mod host;
mod lifecycle;
mod links;

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use peerlot_gossip::{Config, LinkId, Message, Node, Now, Remembered, short_id};
use peerlot_identity::{AuthorityKey, Claims, Enrolment, NodeKey, Record, Tags};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use self::host::{End, Host};
use super::liars::{LiarState, Round};
use super::network::{Event, Network, address_of, member_at};
use super::{Cluster, Served};
use crate::attack::{Adversary, Member, Roster};

/// The Unix time at which a simulation starts.
pub const EPOCH: u64 = 1_800_000_000;
const YEAR: u64 = 365 * 24 * 3600;

/// The hearer, and the members that one message named.
type Hearing = (Member, Vec<Member>);

/// A message that an honest node sent to a liar.
pub struct ToLiar {
    pub from: Member,
    pub link: LinkId,
    pub liar: Member,
    pub message: Message,
}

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
    pub to_liars: Vec<ToLiar>,
    pub liars: LiarState,
    liar_count: Member,
    /// The member that each key was made for.
    members: HashMap<u64, Member>,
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
            to_liars: Vec::new(),
            liars: LiarState::new(liars, seed.rotate_left(32)),
            liar_count: liars,
            members: HashMap::default(),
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
            self.members.insert(short_id(&key.id()), number);
            let claims = self.claims(number, EPOCH + self.network.now.as_secs());
            let record = Record::sign(&key, &certificate, &claims).expect("the claims are valid");
            self.hosts.push(Host::new(key, record));
        }
        &mut self.hosts[member as usize]
    }

    /// The claims of a record that a member signs at this Unix time.
    fn claims(&self, member: Member, issued: u64) -> Claims {
        Claims {
            addresses: vec![address_of(member)],
            sequence: issued,
            issued,
            expires: issued + self.config.record_lifetime.as_secs(),
            ..Claims::default()
        }
    }

    fn sign(&self, member: Member, claims: &Claims) -> Arc<Record> {
        let host = &self.hosts[member as usize];
        let record = Record::sign(&host.key, host.record.certificate(), claims);
        Arc::new(record.expect("the claims are valid"))
    }

    /// Gives a liar a new record, and returns it.
    pub fn sign_afresh(&mut self, liar: Member) -> Arc<Record> {
        let record = self.sign(liar, &self.claims(liar, EPOCH + self.network.now.as_secs()));
        self.hosts[liar as usize].record = record.clone();
        record
    }

    /// Has a liar leave, and then gives it a newer record. Both are dated some minutes ago.
    pub fn sign_leave_and_return(&mut self, liar: Member) -> [Arc<Record>; 2] {
        let mut claims = self.claims(liar, EPOCH + self.network.now.as_secs() - 300);
        claims.sequence = self.hosts[liar as usize].record.sequence();
        let records = [true, false].map(|left| {
            (claims.sequence, claims.left) = (claims.sequence + 1, left);
            self.sign(liar, &claims)
        });
        self.hosts[liar as usize].record = records[1].clone();
        records
    }

    /// The leave that a member would sign at this Unix time.
    pub fn sign_leave(&self, member: Member, issued: u64) -> Arc<Record> {
        let claims = Claims {
            left: true,
            ..self.claims(member, issued)
        };
        self.sign(member, &claims)
    }

    pub fn now_at(&self, member: Member) -> Now {
        let unix = (EPOCH + self.network.now.as_secs())
            .saturating_add_signed(self.hosts[member as usize].clock_offset);
        Now {
            elapsed: self.network.now,
            unix,
        }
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
            Event::Start if !self.served.is_stopped(member) => {
                self.start(member, Remembered::default())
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

    /// Whether `holder` runs and serves `peer`.
    pub fn holds(&self, holder: Member, peer: Member) -> bool {
        let id = self.hosts[peer as usize].record.id();
        let node = self.hosts[holder as usize].node.as_ref();
        node.is_some_and(|node| node.peer(&id).is_some())
    }

    pub fn short_id(&mut self, member: Member) -> u64 {
        short_id(&self.host(member).record.id())
    }

    pub fn member_with(&self, short_id: u64) -> Option<Member> {
        self.members.get(&short_id).copied()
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
    fn start_with(&mut self, member: Member, sample: &[Member]) {
        self.start_holding(member, sample);
    }

    fn start_from(&mut self, member: Member, seed: Member) {
        self.host(member).seeds = vec![seed];
        self.start(member, Remembered::default());
    }

    fn kill(&mut self, member: Member) {
        self.power_off(member);
    }

    fn round(&mut self, roster: &Roster, adversary: &mut Adversary) {
        Round::play(self, roster, adversary);
    }

    fn served(&mut self) -> &mut Served {
        &mut self.served
    }

    fn bytes(&self) -> u64 {
        self.hosts.iter().map(|host| host.bytes_sent).sum()
    }

    fn bytes_of(&self, member: Member) -> Option<u64> {
        Some(self.hosts[member as usize].bytes_sent)
    }

    fn handshakes(&self) -> u64 {
        self.handshakes
    }
}
