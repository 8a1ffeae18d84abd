use super::*;
use crate::testing::*;

const DEADLINE: Duration = Duration::from_secs(3);

fn closed(out: &mut Outbox) -> Vec<(LinkId, CloseReason)> {
    let closed = |effect| match effect {
        Effect::Close { link, farewell } => Some((link, farewell)),
        _ => None,
    };
    out.effects().into_iter().filter_map(closed).collect()
}

fn dial(pool: &mut LinkPool, member: u16, purpose: Purpose, out: &mut Outbox) -> LinkId {
    let dialled = pool.dial(purpose, address(member), Some(id(member)), DEADLINE, out);
    dialled.unwrap()
}

fn open(pool: &mut LinkPool, member: u16, purpose: Purpose, out: &mut Outbox) -> LinkId {
    let link = match purpose {
        Purpose::Inbound => pool.accept(address(member), id(member), out),
        _ => dial(pool, member, purpose, out),
    };
    pool.connected(link, &certificate(member), out).unwrap();
    assert!(pool.greeted(link, &record(member, 1), out));
    link
}

#[test]
fn every_state_but_idle_runs_out() {
    let (mut pool, out) = (LinkPool::new(rng()), &mut outbox());
    let dialling = dial(&mut pool, 1, Purpose::Gossip, out);
    let mute = dial(&mut pool, 2, Purpose::Probe, out);
    pool.connected(mute, &certificate(2), out);
    let asked = open(&mut pool, 3, Purpose::Gossip, out);
    pool.await_reply(asked, DEADLINE);
    open(&mut pool, 4, Purpose::Gossip, out);
    assert_eq!(pool.next_deadline(), Some(DEADLINE));
    pool.expire(|_| false, out.at(3.0));
    let expected = [dialling, mute, asked].map(|link| (link, CloseReason::TimedOut));
    assert_eq!(closed(out), expected);
    assert_eq!((pool.entries(), pool.next_deadline()), (1, None));
}

#[test]
fn a_second_greeting_or_anothers_closes_the_link() {
    for greeter in [1, 2] {
        let (mut pool, out) = (LinkPool::new(rng()), &mut outbox());
        let link = open(&mut pool, 1, Purpose::Inbound, out);
        assert!(!pool.greeted(link, &record(greeter, 1), out));
        assert_eq!(closed(out), [(link, CloseReason::Misbehaved)]);
    }
}

#[test]
fn callers_and_dials_stay_within_their_bounds() {
    let (mut pool, out) = (LinkPool::new(rng()), &mut outbox());
    for _ in 0..5 {
        open(&mut pool, 1, Purpose::Inbound, out);
    }
    assert_eq!(pool.entries(), MAX_INBOUND_LINKS_PER_PEER);
    for member in 0..300 {
        open(&mut pool, member, Purpose::Inbound, out);
        pool.dial(Purpose::Probe, address(member), None, DEADLINE, out);
    }
    assert_eq!(pool.count(Purpose::Inbound), MAX_INBOUND_LINKS);
    assert_eq!(pool.count(Purpose::Probe), MAX_OUTBOUND_LINKS);
}

#[test]
fn vetting_leaves_room_for_other_dials() {
    let (mut pool, out) = (LinkPool::new(rng()), &mut outbox());
    for member in 0..300 {
        pool.dial(Purpose::Vetting, address(member), None, DEADLINE, out);
    }
    assert_eq!(pool.entries(), MAX_VETTING_LINKS);
    dial(&mut pool, 1, Purpose::Probe, out);
}

#[test]
fn pruning_keeps_the_newest_gossip_links_and_one_to_the_watched_peer() {
    let (mut pool, out) = (LinkPool::new(rng()), &mut outbox());
    let probes = [1, 2].map(|member| open(&mut pool, member, Purpose::Probe, out));
    let gossip = [3, 4, 5, 6].map(|member| open(&mut pool, member, Purpose::Gossip, out));
    pool.prune(Some(id(2)), |_| false, out);
    let expected = [gossip[0], probes[0]].map(|link| (link, CloseReason::Done));
    assert_eq!(closed(out), expected);
}

#[test]
fn a_link_ends_with_its_certificate_and_only_one_not_renewed_is_untrusted() {
    let (mut pool, out) = (LinkPool::new(rng()), &mut outbox());
    let links = [1, 2].map(|member| open(&mut pool, member, Purpose::Inbound, out));
    pool.expire(|peer| *peer == id(1), out.at(86_400.0));
    let expected = [
        (links[0], CloseReason::Done),
        (links[1], CloseReason::Untrusted),
    ];
    assert_eq!(closed(out), expected);
}

#[test]
fn liars_who_retake_every_place_at_once_cannot_push_out_members_that_called_once() {
    let (mut pool, out) = (LinkPool::new(rng()), &mut outbox());
    let liars = Vec::from_iter((0..300).map(id));
    let mut liars = liars.into_iter().cycle();
    let mut retake = |pool: &mut LinkPool, times| {
        for liar in liars.by_ref().take(times) {
            pool.accept(address(0), liar, &mut outbox());
        }
    };
    retake(&mut pool, 1000);
    let honest = [301, 302, 303].map(|member| open(&mut pool, member, Purpose::Inbound, out));
    for round in 1..2000 {
        pool.round(round);
        retake(&mut pool, 50);
    }
    assert!(honest.iter().all(|&link| pool.info(link).is_some()));
}
