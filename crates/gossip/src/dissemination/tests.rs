use super::*;
use crate::limits::GOSSIP_LINKS;
use crate::testing::*;

const LINK: LinkId = LinkId(1);

fn machine(coverage: Coverage) -> Dissemination {
    let mut machine = Dissemination::new(&Config::default(), rng());
    machine.follow(coverage, 0);
    machine
}

fn settled() -> Situation {
    Situation {
        gossip_links: GOSSIP_LINKS,
        live_peers: 100,
        ..Situation::default()
    }
}

fn digests(members: u64) -> Digests {
    let revocations = 0;
    Digests {
        members,
        revocations,
    }
}

fn partners_in(rounds: u64, machine: &mut Dissemination, out: &mut Outbox) -> usize {
    for _ in 0..rounds {
        out.counters.rounds += 1;
        machine.round(settled(), false, out);
    }
    let events = out.events().into_iter();
    events.filter(|event| *event == Event::NewPartner).count()
}

#[test]
fn a_whole_node_seldom_changes_partner_unless_the_cluster_grows() {
    let (mut machine, out) = (machine(Coverage::Whole), &mut outbox());
    // Ten are expected, with a standard deviation of three.
    assert!((1..=25).contains(&partners_in(2400, &mut machine, out)));
    (10..1000).for_each(|live| machine.note_admission(id(1), true, live));
    assert_eq!(partners_in(3, &mut machine, out), GOSSIP_LINKS);
}

#[test]
fn a_whole_node_of_a_large_cluster_changes_partner_more_often_after_an_arrival() {
    let partners = |live| {
        let (mut machine, out) = (machine(Coverage::Whole), &mut outbox());
        let after_each = (0..20).map(|_| {
            machine.note_admission(id(1), true, live);
            partners_in(480, &mut machine, out)
        });
        after_each.sum::<usize>()
    };
    // 40 ± 6 and 220 ± 15 are expected. A node that never slowed down again would make 400.
    assert!(partners(200) <= 75);
    assert!((145..=295).contains(&partners(1000)));
}

#[test]
fn a_sampled_node_is_eager_at_first_and_again_when_it_may_be_missing_deaths() {
    let (mut machine, out) = (machine(Coverage::Sampled), &mut outbox());
    let partners = [29, 70, 300].map(|rounds| partners_in(rounds, &mut machine, out));
    assert_eq!(partners, [58, 70, 100]);
    machine.admitted_the_dead(out.counters.rounds);
    assert_eq!(partners_in(60, &mut machine, out), 60);
}

#[test]
fn a_seed_is_asked_for_no_more_than_one_sample() {
    let (mut machine, out) = (machine(Coverage::Sampled), &mut outbox());
    let situation = Situation {
        takes_seed_samples: true,
        ..settled()
    };
    let (seed, mut asked) = (link(1, Purpose::Seed), 0);
    machine.connected(&seed, situation, out);
    while let Some(&Event::CatchUp { count, .. }) = out.events().last() {
        asked += count;
        machine.catch_up(LINK, count, Vec::new(), out);
        let full = Reply {
            records: count,
            new_records: true,
            new_members: count,
            new_revocations: false,
            more: true,
        };
        let request = machine.take_request(LINK).unwrap();
        machine.replied(&seed, request, full, situation, out);
    }
    assert_eq!(asked, Config::default().sampler.memory + 1);
}

#[test]
fn an_equal_digest_stands_for_a_reply_only_once() {
    let (mut machine, out) = (machine(Coverage::Whole), &mut outbox());
    machine.await_digest(LINK);
    let replies = [(); 2].map(|()| machine.compare(LINK, digests(7), digests(7), out));
    assert_eq!(replies, [Some(32), None]);
    assert_eq!(out.events(), []);
}

#[test]
fn a_partner_whose_digest_never_matches_is_asked_ever_less_often() {
    let (mut machine, out) = (machine(Coverage::Whole), &mut outbox());
    let nothing = Reply {
        records: 0,
        new_members: 0,
        new_records: false,
        new_revocations: false,
        more: true,
    };
    let asked = (0..64).filter(|&second| {
        machine.compare(LINK, digests(7), digests(8), out.at(second.into()));
        let [Event::CatchUp { count, .. }] = out.events()[..] else {
            return false;
        };
        machine.catch_up(LINK, count, Vec::new(), out);
        let request = machine.take_request(LINK).unwrap();
        machine.replied(&link(1, Purpose::Gossip), request, nothing, settled(), out);
        assert_eq!(out.events(), [Event::AwaitReply(LINK)]);
        true
    });
    assert_eq!(Vec::from_iter(asked), [0, 1, 3, 7, 15, 31, 47, 63]);
}

#[test]
fn only_a_sampled_node_carries_news_of_peers_that_it_does_not_hold() {
    for coverage in [Coverage::Whole, Coverage::Sampled] {
        let mut machine = machine(coverage);
        machine.carry(&record(1, 1), LINK, &mut outbox());
        assert_eq!(
            machine.next_deadline().is_some(),
            coverage == Coverage::Sampled
        );
    }
}
