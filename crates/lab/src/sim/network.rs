//! The simulated network: a queue of events in time, with loss, delay and partitions.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use peerlot_gossip::{LinkId, Message};
use peerlot_identity::NodeId;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::attack::Member;

/// A dial's first packet, which QUIC pads.
pub const INITIAL_BYTES: u64 = 1228;
/// IP, UDP and QUIC headers, and the share of an acknowledgement.
const PACKET_OVERHEAD: usize = 90;
const PACKET_PAYLOAD: usize = 1150;
/// QUIC's first retransmission timeout with the daemon's settings. It doubles each time.
const RETRANSMIT: Duration = Duration::from_millis(150);
const FIRST_ADDRESS: u32 = Ipv4Addr::new(127, 1, 0, 0).to_bits();

pub enum Event {
    Timer,
    /// The first start of a member's node.
    Start,
    /// An attempt at the handshake of a dial.
    Dial {
        link: LinkId,
        to: Member,
        expect: Option<NodeId>,
        attempt: u32,
    },
    /// An attempt to send a message, or to send it again.
    Transmit {
        link: LinkId,
        message: Message,
        attempt: u32,
    },
    Deliver {
        link: LinkId,
        message: Message,
    },
    Closed {
        link: LinkId,
        by_peer: bool,
    },
}

pub struct Network {
    pub now: Duration,
    /// Says whether packets from one member to another are dropped.
    pub cut: Option<fn(Member, Member) -> bool>,
    loss: f64,
    delay: Duration,
    /// Microseconds, the order of scheduling, and a place in `events`.
    queue: BinaryHeap<Reverse<(u64, u64, usize)>>,
    events: Vec<Option<(Member, Event)>>,
    free: Vec<usize>,
    scheduled: u64,
    rng: SmallRng,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        Self {
            now: Duration::ZERO,
            cut: None,
            loss: 0.0,
            delay: Duration::from_millis(1),
            queue: BinaryHeap::new(),
            events: Vec::new(),
            free: Vec::new(),
            scheduled: 0,
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    pub fn set_quality(&mut self, loss: f64, delay_ms: u32) {
        (self.loss, self.delay) = (loss, Duration::from_millis(delay_ms.into()));
    }

    pub fn schedule(&mut self, at: Duration, member: Member, event: Event) {
        let place = self.free.pop().unwrap_or_else(|| {
            self.events.push(None);
            self.events.len() - 1
        });
        self.events[place] = Some((member, event));
        self.scheduled += 1;
        let micros = at.as_secs() * 1_000_000 + u64::from(at.subsec_nanos().div_ceil(1000));
        self.queue.push(Reverse((micros, self.scheduled, place)));
    }

    /// Moves the clock to the next event, or to `limit` if that is sooner.
    pub fn next_before(&mut self, limit: Duration) -> Option<(Member, Event)> {
        let due = self
            .queue
            .peek()
            .map(|&Reverse((micros, ..))| Duration::from_micros(micros));
        self.now = self.now.max(due.map_or(limit, |due| due.min(limit)));
        due.filter(|&due| due < limit)?;
        let Reverse((.., place)) = self.queue.pop()?;
        self.free.push(place);
        self.events[place].take()
    }

    /// When a packet sent now arrives.
    pub fn arrival(&mut self) -> Duration {
        let micros = self.delay.as_micros() as u64;
        self.now + Duration::from_micros(self.rng.random_range(micros / 2..=micros * 3 / 2))
    }

    pub fn retransmission(&self, attempt: u32) -> Duration {
        self.now + RETRANSMIT.max(self.delay * 3) * (1 << attempt.min(8))
    }

    pub fn loses(&mut self, from: Member, to: Member) -> bool {
        self.cut.is_some_and(|cut| cut(from, to))
            || (self.loss > 0.0 && self.rng.random_bool(self.loss))
    }
}

/// Simulated members have loopback addresses, which no packet is ever sent to.
pub fn address_of(member: Member) -> SocketAddr {
    SocketAddr::new(Ipv4Addr::from_bits(FIRST_ADDRESS + member).into(), 7470)
}

pub fn member_at(address: SocketAddr) -> Member {
    match address.ip() {
        IpAddr::V4(ip) => ip.to_bits() - FIRST_ADDRESS,
        IpAddr::V6(_) => unreachable!("simulated members have IPv4 addresses"),
    }
}

/// The bytes that a message takes on the wire, without the cost of encoding it.
#[deny(clippy::wildcard_enum_match_arm)]
pub fn wire_bytes(message: &Message) -> u64 {
    let payload = match message {
        Message::Hello { record, .. } => record.bytes().len() + 15,
        Message::CatchUp { known, .. } => known.len() * 8 + 9,
        Message::Sample { records, .. } => {
            records.iter().map(|record| record.bytes().len() + 3).sum()
        }
        Message::News {
            records, reports, ..
        } => {
            records
                .iter()
                .map(|record| record.bytes().len() + 3)
                .sum::<usize>()
                + reports.len() * 44
        }
        Message::Ping | Message::Pong { .. } | Message::Pull { .. } => 8,
        Message::List { .. } | Message::Checkup { .. } | Message::Opinion { .. } => 12,
        Message::Ids { live, absent, .. } => (live.len() + absent.len()) * 8 + 9,
        Message::Fetch { ids, .. } => ids.len() * 8 + 6,
        _ => unimplemented!("the simulator has no size for {message:?}"),
    };
    packet_bytes(payload)
}

pub fn packet_bytes(payload: usize) -> u64 {
    (payload + payload.div_ceil(PACKET_PAYLOAD).max(1) * PACKET_OVERHEAD) as u64
}
