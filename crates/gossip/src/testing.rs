//! Members and clocks for the tests beside each machine.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{
    AuthorityKey, Certificate, Claims, Enrolment, NodeId, NodeKey, Record, Tags,
};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::event::{Event, LinkInfo, Outbox, Purpose};
use crate::{Effect, LinkId, Message, Now};

pub const START: u64 = 1_800_000_000;

pub fn rng() -> StdRng {
    StdRng::seed_from_u64(1)
}

pub fn at(seconds: f64) -> Now {
    Now {
        elapsed: Duration::from_secs_f64(seconds),
        unix: START + seconds as u64,
    }
}

pub fn outbox() -> Outbox {
    Outbox::new(at(0.0))
}

impl Outbox {
    pub fn at(&mut self, seconds: f64) -> &mut Self {
        self.now = at(seconds);
        self
    }

    pub fn events(&mut self) -> Vec<Event> {
        std::iter::from_fn(|| self.next_event()).collect()
    }

    pub fn effects(&mut self) -> Vec<Effect> {
        std::iter::from_fn(|| self.next_effect()).collect()
    }

    pub fn sent(&mut self) -> Vec<(LinkId, Message)> {
        let sent = |effect| match effect {
            Effect::Send { link, message } => Some((link, message)),
            _ => None,
        };
        self.effects().into_iter().filter_map(sent).collect()
    }
}

pub fn authority() -> AuthorityKey {
    AuthorityKey::from_seed([0xca; 32])
}

pub fn key(member: u16) -> NodeKey {
    NodeKey::from_seed(std::array::from_fn(|byte| member.to_le_bytes()[byte % 2]))
}

pub fn id(member: u16) -> NodeId {
    key(member).id()
}

pub fn address(member: u16) -> SocketAddr {
    SocketAddr::from((Ipv4Addr::LOCALHOST, 10_000 + member))
}

pub fn certificate(member: u16) -> Certificate {
    let enrolment = Enrolment {
        node: id(member),
        name: format!("node-{member}"),
        not_before: START - 86_400,
        not_after: START + 86_400,
        tags: Tags::new(),
    };
    authority().issue(&enrolment).unwrap()
}

/// A member's record, signed at the start, after `change` has had its way with the claims.
pub fn record_with(member: u16, change: impl FnOnce(&mut Claims)) -> Arc<Record> {
    let mut claims = Claims {
        addresses: vec![address(member)],
        sequence: 1,
        issued: START,
        expires: START + 3600,
        ..Claims::default()
    };
    change(&mut claims);
    Arc::new(Record::sign(&key(member), &certificate(member), &claims).unwrap())
}

pub fn record(member: u16, sequence: u64) -> Arc<Record> {
    record_with(member, |claims| claims.sequence = sequence)
}

pub fn leave(member: u16, sequence: u64) -> Arc<Record> {
    record_with(member, |claims| {
        (claims.sequence, claims.left) = (sequence, true);
    })
}

/// A link to a member at its own address, named by its number.
pub fn link(member: u16, purpose: Purpose) -> LinkInfo {
    LinkInfo {
        id: LinkId(member.into()),
        purpose,
        remote: address(member),
        peer: id(member),
        opened: Duration::ZERO,
    }
}
