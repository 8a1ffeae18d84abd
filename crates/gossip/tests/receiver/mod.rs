//! A node with one link, on which records arrive as bytes. The intake benchmark uses it too.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use peerlot_gossip::{Config, Intake, LinkId, Message, Node, Now, Profile, Remembered};
use peerlot_identity::{AuthorityKey, Claims, Enrolment, NodeId, NodeKey, Record, Tags, Verifier};

const NOW: Now = Now {
    elapsed: Duration::ZERO,
    unix: 1_800_000_000,
};
const EXPIRY: u64 = NOW.unix + 3600;

fn authority() -> AuthorityKey {
    AuthorityKey::from_seed([0xca; 32])
}

fn member(number: u16) -> (NodeKey, Profile) {
    let key = NodeKey::from_seed(std::array::from_fn(|i| number.to_le_bytes()[i % 2]));
    let enrolment = Enrolment {
        node: key.id(),
        name: format!("node-{number}"),
        not_before: NOW.unix,
        not_after: EXPIRY,
        tags: Tags::new(),
    };
    let profile = Profile {
        certificate: authority().issue(&enrolment).unwrap(),
        addresses: vec![SocketAddr::from((Ipv4Addr::LOCALHOST, 10_000 + number))],
        tags: Tags::from([("zone".to_owned(), format!("zone-{}", number % 3))]),
    };
    (key, profile)
}

/// One record of each of `count` members, the same members every time.
pub fn records(count: u16, sequence: u64) -> Vec<Arc<Record>> {
    let sign = |(key, profile): (NodeKey, Profile)| {
        let claims = Claims {
            addresses: profile.addresses,
            tags: profile.tags,
            sequence,
            issued: NOW.unix,
            expires: EXPIRY,
            left: false,
        };
        Arc::new(Record::sign(&key, &profile.certificate, &claims).unwrap())
    };
    (2..2 + count).map(member).map(sign).collect()
}

pub fn news(records: &[Arc<Record>]) -> Bytes {
    let message = Message::News {
        records: records.to_vec(),
        revocations: Vec::new(),
        reports: Vec::new(),
    };
    message.encode()
}

pub struct Receiver {
    pub node: Node,
    intake: Intake,
    link: LinkId,
    sender: NodeId,
}

impl Receiver {
    pub fn new() -> Self {
        let (config, (key, profile)) = (Config::default(), member(0));
        let verifier = Verifier::new(vec![authority().authority(EXPIRY)]);
        let intake = Intake::new(&config, verifier, 1);
        let mut node =
            Node::new(NOW, config, key, profile, Remembered::default(), [1; 32]).unwrap();
        node.dial_seeds(NOW, &[]);
        let (sender, profile) = member(1);
        Self {
            link: node.accepted(NOW, profile.addresses[0], &profile.certificate),
            sender: sender.id(),
            node,
            intake,
        }
    }

    /// Takes in one message, and returns the signature checks that it cost.
    pub fn take(&mut self, bytes: &Bytes) -> u64 {
        let before = self.intake.verifier().signature_checks();
        let counters = self.node.counters_mut();
        let opened = self.intake.open(NOW, self.sender, bytes.clone(), counters);
        self.node.receive(NOW, self.link, opened.unwrap().unwrap());
        while self.node.poll_effect().is_some() {}
        self.intake.verifier().signature_checks() - before
    }
}
