//! What a node must not let in, through its public methods alone.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use peerlot_gossip::{Config, LinkId, Message, Node, Now, Profile, Refusal, Remembered};
use peerlot_identity::{AuthorityKey, Claims, Enrolment, NodeKey, Record, Tags};

const START: u64 = 1_800_000_000;

fn at(millis: u64) -> Now {
    Now {
        elapsed: Duration::from_millis(millis),
        unix: START + millis / 1000,
    }
}

fn authority(number: u8) -> AuthorityKey {
    AuthorityKey::from_seed([number; 32])
}

fn address(member: u8) -> SocketAddr {
    SocketAddr::from((Ipv4Addr::LOCALHOST, 10_000 + u16::from(member)))
}

fn record(member: u8, authority: &AuthorityKey, issued: u64) -> Arc<Record> {
    let key = NodeKey::from_seed([member; 32]);
    let enrolment = Enrolment {
        node: key.id(),
        name: format!("node-{member}"),
        not_before: START,
        not_after: START + 86_400,
        tags: Tags::new(),
    };
    let claims = Claims {
        addresses: vec![address(member)],
        sequence: 1,
        issued,
        expires: issued + 3600,
        ..Claims::default()
    };
    Arc::new(Record::sign(&key, &authority.issue(&enrolment).unwrap(), &claims).unwrap())
}

fn start() -> Node {
    let profile = Profile {
        certificate: record(0, &authority(1), START).certificate().clone(),
        addresses: vec![address(0)],
        tags: Tags::new(),
    };
    let (key, state) = (NodeKey::from_seed([0; 32]), Remembered::default());
    Node::new(at(0), Config::default(), key, profile, state, [1; 32]).unwrap()
}

fn call(node: &mut Node, now: Now, record: &Arc<Record>) -> LinkId {
    let link = node.accepted(now, record.addresses()[0], record.certificate());
    let (record, instance) = (record.clone(), 0);
    node.receive(now, link, Message::Hello { record, instance });
    link
}

#[test]
fn a_caller_stays_out_once_its_authority_is_retired() {
    let mut node = start();
    node.dial_seeds(at(0), &[]);
    let caller = record(1, &authority(2), START);
    // The first call admits it, and the second is counted as a sighting.
    call(&mut node, at(0), &caller);
    call(&mut node, at(0), &caller);
    assert_eq!(node.peers().count(), 1);
    node.retain_authorities(at(0), &[authority(1).id()]);
    node.advance(at(1000));
    assert_eq!(node.peers().count(), 0);
}

#[test]
fn nothing_of_a_retired_authority_gets_in_by_any_road() {
    let mut node = start();
    node.dial_seeds(at(0), &[]);
    node.retain_authorities(at(0), &[authority(1).id()]);
    let (trusted, retired) = (
        record(1, &authority(1), START),
        record(2, &authority(2), START),
    );
    call(&mut node, at(0), &retired);
    let link = call(&mut node, at(0), &trusted);
    let news = Message::News {
        records: vec![retired],
        revocations: vec![authority(2).revoke(trusted.id(), START)],
        reports: Vec::new(),
    };
    node.receive(at(0), link, news);
    assert_eq!(Vec::from_iter(node.peers()), [&trusted]);
    assert_eq!(node.link_count(), 1);
}

#[test]
fn callers_wait_while_a_seeds_name_is_still_being_looked_up() {
    let mut node = start();
    let [dial] = node.dial_seeds_so_far(at(0), &[address(9)])[..] else {
        panic!("one seed makes one dial")
    };
    node.closed(at(10), dial, false);
    call(&mut node, at(20), &record(1, &authority(1), START));
    assert_eq!(node.peers().count(), 0);
    node.dial_seeds(at(30), &[]);
    assert_eq!(node.peers().count(), 1);
}

#[test]
fn a_greeting_from_the_end_of_time_is_refused() {
    let mut node = start();
    node.dial_seeds(at(0), &[]);
    let key = NodeKey::from_seed([1; 32]);
    let claims = Claims {
        addresses: vec![address(1)],
        issued: u64::MAX - 2,
        expires: u64::MAX - 1,
        ..Claims::default()
    };
    let certificate = record(1, &authority(1), START).certificate().clone();
    let record = Arc::new(Record::sign(&key, &certificate, &claims).unwrap());
    call(&mut node, at(0), &record);
    assert_eq!(node.peers().count(), 0);
    assert_eq!(node.counters().refused(Refusal::NotYetValid), 1);
}
