use super::*;
use crate::testing::*;

const LINK: LinkId = LinkId(1);

fn machine(coverage: Coverage) -> Dissemination {
    let mut machine = Dissemination::new(&Config::default(), rng());
    machine.follow(coverage);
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
fn a_whole_node_seldom_changes_partner_and_a_sampled_one_often() {
    let partners = |coverage| partners_in(2400, &mut machine(coverage), &mut outbox());
    // Ten are expected, with a standard deviation of three.
    assert!((1..=25).contains(&partners(Coverage::Whole)));
    assert_eq!(partners(Coverage::Sampled), 2400);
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
        let carried = machine(coverage).carry(&record(1, 1), LINK, &mut outbox());
        assert_eq!(carried, coverage == Coverage::Sampled);
    }
}
