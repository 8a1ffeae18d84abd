use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use peerlot_identity::{AuthorityKey, Claims, Enrolment, NodeKey, Record};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::SeedableRng;
use rand::rngs::StdRng;
use simple_dns::rdata::RData;
use simple_dns::{Packet, PacketFlag, ResourceRecord};

use super::*;
use crate::api::testing::{CERTIFICATE_START, Publisher, status};
use crate::clock::unix_now;
use crate::handle::{Peers, Reliability, Status};

const A: u16 = 1;
const SOA: u16 = 6;
const TXT: u16 = 16;
const AAAA: u16 = 28;
const SRV: u16 = 33;

/// A node at `hosts`, which offers `web` on `port` unless that is 0.
fn node(n: u8, name: &str, hosts: &[&str], port: u16) -> Arc<Record> {
    let key = NodeKey::from_seed([n; 32]);
    let enrolment = Enrolment {
        node: key.id(),
        name: name.to_owned(),
        not_before: CERTIFICATE_START,
        not_after: unix_now() + 365 * 86_400,
        tags: Default::default(),
    };
    let certificate = AuthorityKey::from_seed([255; 32]).issue(&enrolment);
    let address = |(port, host): (u16, &&str)| SocketAddr::new(host.parse().unwrap(), port);
    let claims = Claims {
        addresses: (1..).zip(hosts).map(address).collect(),
        tags: Default::default(),
        sequence: 1,
        issued: CERTIFICATE_START,
        expires: CERTIFICATE_START + 600,
        left: false,
    };
    let services = [("web".to_owned(), port)].into_iter();
    let services = services.filter(|_| port != 0).collect();
    Arc::new(Record::sign_with_services(&key, &certificate.unwrap(), &claims, &services).unwrap())
}

fn query(name: &str, kind: u16) -> Vec<u8> {
    let mut bytes = vec![0xab, 0xcd, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0];
    for label in name.split('.') {
        bytes.push(label.len() as u8);
        bytes.extend(label.bytes());
    }
    [&bytes[..], &[0], &kind.to_be_bytes(), &[0, 1]].concat()
}

fn with_edns(mut query: Vec<u8>, udp_bytes: u16, version: u8, flags: u8) -> Vec<u8> {
    let [high, low] = udp_bytes.to_be_bytes();
    query[11] += 1;
    query.extend([0, 0, 41, high, low, 0, version, flags, 0, 0, 0]);
    query
}

fn changed(mut query: Vec<u8>, at: usize, byte: u8) -> Vec<u8> {
    query[at] = byte;
    query
}

struct Fixture {
    handle: Handle,
    zone: Zone,
    rng: StdRng,
    own: Arc<Record>,
}

impl Fixture {
    fn new(records: Vec<Arc<Record>>) -> Self {
        let handle = Publisher::new().handle;
        handle.peers.store(Arc::new(Peers {
            records,
            ..Peers::default()
        }));
        Self {
            zone: Zone::new(handle.clone()),
            handle,
            rng: StdRng::seed_from_u64(1),
            own: node(0, "me", &["127.0.0.100"], 80),
        }
    }

    fn usual() -> Self {
        Self::new(vec![
            node(1, "One", &["127.0.0.1", "127.0.0.1", "127.0.1.1"], 81),
            node(2, "twin", &["::1"], 82),
            node(3, "twin", &["127.0.0.3"], 83),
            node(4, "db.example.org", &["127.0.0.4"], 0),
        ])
    }

    fn send(&mut self, query: &[u8], transport: Transport) -> Option<Vec<u8>> {
        // A status that is not fresh would count as a stalled node's.
        self.handle.status.store(Arc::new(Status {
            record: self.own.clone(),
            ..status()
        }));
        let resolve = |question: &_| self.zone.resolve(question, &mut self.rng);
        message::reply(query, transport, resolve).map(|(reply, _)| reply)
    }

    fn udp(&mut self, query: &[u8]) -> Vec<u8> {
        self.send(query, Transport::Udp).unwrap()
    }

    fn hosts(&mut self, name: &str, kind: u16) -> String {
        hosts(
            &Packet::parse(&self.udp(&query(name, kind)))
                .unwrap()
                .answers,
        )
    }
}

fn hosts<'a>(records: impl IntoIterator<Item = &'a ResourceRecord<'a>>) -> String {
    let host = |record: &ResourceRecord| match &record.rdata {
        _ if record.ttl != 0 => panic!("{record:?} may be cached"),
        RData::A(it) => IpAddr::V4(it.address.into()).to_string(),
        RData::AAAA(it) => IpAddr::V6(it.address.into()).to_string(),
        other => panic!("{other:?} is no address"),
    };
    Vec::from_iter(records.into_iter().map(host)).join(" ")
}

#[test]
fn an_address_query_is_a_fair_draw_among_the_peers_that_have_such_an_address() {
    let mut dns = Fixture::usual();
    let mut tally = |name, kind| {
        let mut counts = BTreeMap::new();
        for _ in 0..1200 {
            *counts.entry(dns.hosts(name, kind)).or_insert(0_usize) += 1;
        }
        let fair = 1200 / counts.len();
        assert!(
            counts.values().all(|it| it.abs_diff(fair) < 60),
            "{counts:?}"
        );
        Vec::from_iter(counts.into_keys())
    };
    let one = "127.0.0.1 127.0.1.1";
    assert_eq!(tally("web.service.peerlot", A), [one, "127.0.0.3"]);
    assert_eq!(tally("web.service.peerlot", AAAA), ["::1"]);
    assert_eq!(tally("any.peerlot", A), [one, "127.0.0.3", "127.0.0.4"]);
}

#[test]
fn a_node_is_found_by_name_and_its_hidden_addresses_are_not() {
    let mut dns = Fixture::usual();
    assert_eq!(dns.hosts("me.node.peerlot", A), "127.0.0.100");
    assert_eq!(dns.hosts("db.example.org.node.peerlot", A), "127.0.0.4");
    assert_eq!(dns.hosts("twin.node.peerlot", A), "127.0.0.3");
    assert_eq!(dns.hosts("twin.node.peerlot", AAAA), "::1");

    let records = dns.handle.peers.load().records.clone();
    dns.handle.peers.store(Arc::new(Peers {
        hidden: [(records[0].id(), records[0].addresses()[2])].into(),
        records,
        ..Peers::default()
    }));
    assert_eq!(dns.hosts("one.node.peerlot", A), "127.0.0.1");
}

#[test]
fn each_srv_target_resolves_to_its_own_peer_as_the_additional_records_say() {
    let mut dns = Fixture::usual();
    for name in ["web.service.peerlot", "_web._tcp.service.peerlot"] {
        let bytes = dns.udp(&query(name, SRV));
        let reply = Packet::parse(&bytes).unwrap();
        let mut endpoints = BTreeSet::new();
        for record in &reply.answers {
            let RData::SRV(srv) = &record.rdata else {
                panic!("{record:?}");
            };
            let additional = reply.additional_records.iter();
            let given = hosts(additional.filter(|it| it.name == srv.target));
            let target = srv.target.to_string();
            assert_eq!(given, dns.hosts(&target, A) + &dns.hosts(&target, AAAA));
            endpoints.insert(format!("{given} {}", srv.port));
        }
        let expected = ["127.0.0.1 127.0.1.1 81", "127.0.0.3 83", "::1 82"];
        assert_eq!(Vec::from_iter(endpoints), expected);
    }
}

#[test]
fn a_missing_name_differs_from_missing_records_and_neither_is_cached() {
    let mut dns = Fixture::usual();
    let unknown_id = format!("{}.id.peerlot", "0".repeat(32));
    let (no_data, no_name) = (RCODE::NoError, RCODE::NameError);
    for (name, kind, code) in [
        ("mail.service.peerlot", A, no_data),
        ("_mail._tcp.service.peerlot", SRV, no_data),
        ("web.service.peerlot", TXT, no_data),
        ("one.node.peerlot", AAAA, no_data),
        ("one.node.peerlot", SRV, no_data),
        ("any.peerlot", SRV, no_data),
        ("peerlot", A, no_data),
        ("service.peerlot", A, no_data),
        ("_tcp.service.peerlot", SRV, no_data),
        ("node.peerlot", A, no_data),
        ("example.org.node.peerlot", A, no_data),
        ("ample.org.node.peerlot", A, no_name),
        ("nobody.node.peerlot", TXT, no_name),
        ("other.peerlot", A, no_name),
        ("x.any.peerlot", A, no_name),
        ("a.web.service.peerlot", A, no_name),
        ("web._tcp.service.peerlot", SRV, no_name),
        ("w!b.service.peerlot", A, no_name),
        (&unknown_id, A, no_name),
    ] {
        let bytes = dns.udp(&query(name, kind));
        let reply = Packet::parse(&bytes).unwrap();
        assert_eq!((reply.rcode(), reply.answers.len()), (code, 0), "{name}");
        let authority = &reply.name_servers[0];
        let is_uncached = matches!(&authority.rdata, RData::SOA(soa) if soa.minimum == 0);
        assert!(is_uncached && authority.ttl == 0, "{name}");
    }
    let apex = dns.udp(&query("peerlot", SOA));
    assert_eq!(Packet::parse(&apex).unwrap().answers.len(), 1);
}

#[test]
fn a_dot_inside_a_label_does_not_divide_it() {
    let asked = changed(query("web-service.peerlot", A), 16, b'.');
    let reply = Fixture::usual().udp(&asked);
    assert_eq!(Packet::parse(&reply).unwrap().rcode(), RCODE::NameError);
}

#[test]
fn the_question_comes_back_as_asked_whatever_its_case_or_type() {
    let mut dns = Fixture::usual();
    for (kind, answers) in [(AAAA, 1), (65_000, 0)] {
        let asked = query("wEb.SERVice.PeerLot", kind);
        let reply = dns.udp(&asked);
        // An authoritative response, with recursion desired but not available.
        assert_eq!(reply[..8], [0xab, 0xcd, 0x85, 0, 0, 1, 0, answers]);
        assert_eq!(reply[12..asked.len()], asked[12..]);
    }
}

#[test]
fn what_is_not_ours_to_answer_gets_the_code_that_says_why() {
    let mut dns = Fixture::usual();
    let good = || query("any.peerlot", A);
    let last = good().len() - 1;
    let twice = with_edns(with_edns(good(), 512, 0, 0), 512, 0, 0);
    for (asked, code) in [
        (query("example.org", A), RCODE::Refused),
        (query("any.peerlot.example.org", A), RCODE::Refused),
        (query("peerlot", 252), RCODE::Refused),
        (changed(good(), last, 3), RCODE::Refused),
        (changed(good(), last, 99), RCODE::Refused),
        (changed(good(), 2, 5 << 3), RCODE::NotImplemented),
        (changed(good(), 5, 0), RCODE::FormatError),
        (changed(good(), 5, 2), RCODE::FormatError),
        (changed(good(), 11, 1), RCODE::FormatError),
        (changed(good(), 12, 0xc0), RCODE::FormatError),
        (good()[..last].to_vec(), RCODE::FormatError),
        (twice, RCODE::FormatError),
    ] {
        let reply = dns.udp(&asked);
        assert_eq!(reply[2..4], [0x80 | asked[2], code as u8], "{asked:?}");
    }
    assert_eq!(dns.send(&changed(good(), 2, 0x80), Transport::Udp), None);
    assert_eq!(dns.send(&good()[..11], Transport::Udp), None);

    dns.handle.peers.store(Arc::new(Peers {
        reliability: Reliability::Unsound("cut off".into()),
        ..Peers::default()
    }));
    let reply = dns.udp(&query("mail.service.peerlot", A));
    assert_eq!(reply[3], RCODE::ServerFailure as u8);
}

#[test]
fn edns_is_answered_with_version_0_and_the_dnssec_bit_as_asked() {
    let mut dns = Fixture::usual();
    let mut opt = |version, flags| {
        let reply = dns.udp(&with_edns(
            query("web.service.peerlot", SRV),
            1232,
            version,
            flags,
        ));
        (reply[3], reply[7], reply[reply.len() - 11..][..9].to_vec())
    };
    assert_eq!(opt(0, 0), (0, 3, vec![0, 0, 41, 16, 0, 0, 0, 0, 0]));
    assert_eq!(opt(0, 0xff), (0, 3, vec![0, 0, 41, 16, 0, 0, 0, 0x80, 0]));
    // BADVERS is 16, so its upper bits are 1.
    assert_eq!(opt(1, 0), (0, 0, vec![0, 0, 41, 16, 0, 1, 0, 0, 0]));
}

#[test]
fn a_long_reply_first_loses_its_additional_records_and_is_then_marked_as_truncated() {
    let peers = (1..=20).map(|n| node(n, "n", &["127.0.0.1"], 80));
    let mut dns = Fixture::new(peers.collect());
    let asked = || query("web.service.peerlot", SRV);
    let mut shape = |asked: Vec<u8>, transport, room| {
        let bytes = dns.send(&asked, transport).unwrap();
        assert!(bytes.len() <= room);
        let reply = Packet::parse(&bytes).unwrap();
        let is_truncated = reply.has_flags(PacketFlag::TRUNCATION);
        (
            reply.answers.len(),
            reply.additional_records.len(),
            is_truncated,
        )
    };
    assert_eq!(shape(asked(), Transport::Udp, 512), (7, 0, true));
    assert_eq!(shape(asked(), Transport::Tcp, 65_535), (20, 20, false));
    for (offered, expected) in [
        (0, (7, 0, true)),
        (1307, (19, 0, true)),
        (1308, (20, 0, false)),
        (4096, (20, 20, false)),
    ] {
        let (asked, room) = (with_edns(asked(), offered, 0, 0), offered.max(512));
        assert_eq!(shape(asked, Transport::Udp, room.into()), expected);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Each case tries its damage at every position, and cuts the packet at every position.
    #[test]
    fn a_damaged_query_gets_a_sound_reply_or_none(
        damage in prop::collection::vec(any::<u8>(), 1..4),
        options in prop::collection::vec(prop_oneof![0..4_u8, any::<u8>()], 0..40),
    ) {
        let mut dns = Fixture::usual();
        let mut whole = with_edns(query("_web._tcp.service.peerlot", SRV), 512, 0, 0);
        *whole.last_mut().unwrap() = options.len() as u8;
        whole.extend(options);
        for at in 0..whole.len() {
            let mut damaged = whole.clone();
            damaged.splice(at..whole.len().min(at + damage.len()), damage.clone());
            for asked in [&damaged[..], &whole[..at]] {
                let reply = dns.send(asked, Transport::Udp);
                prop_assert_eq!(reply.is_some(), asked.len() >= 12 && asked[2] < 0x80);
                if let Some(reply) = reply {
                    prop_assert_eq!(&reply[..2], &asked[..2]);
                    prop_assert!(reply.len() <= 512);
                    prop_assert_ne!(reply[3] & 0xf, RCODE::ServerFailure as u8);
                    prop_assert_eq!(dns.send(&reply, Transport::Udp), None);
                }
            }
        }
    }
}
