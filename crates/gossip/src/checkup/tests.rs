use rand::RngExt;

use super::*;
use crate::testing::*;

const HOUR: i64 = 3600;

/// How one peer answers.
#[derive(Clone, Copy)]
struct Peer {
    clock: i64,
    calls: bool,
    says_reached: bool,
    answers: bool,
}

const GETS_THROUGH: Peer = Peer {
    clock: 0,
    calls: true,
    says_reached: true,
    answers: true,
};
const FAILS: Peer = Peer {
    clock: 0,
    calls: false,
    says_reached: false,
    answers: true,
};

struct Cluster {
    checkup: Checkup,
    out: Outbox,
    links: Vec<LinkInfo>,
    own_clock: i64,
}

impl Cluster {
    fn of(peers: u16) -> Self {
        Self {
            checkup: Checkup::new(&Config::default()),
            out: outbox(),
            links: Vec::from_iter((0..peers).map(|member| link(member, Purpose::Gossip))),
            own_clock: 0,
        }
    }

    /// Runs some rounds, and says whether the node ever concluded that something is wrong.
    fn run(&mut self, rounds: u64, peer: impl Fn(usize) -> Peer) -> bool {
        let (mut rng, mut alarmed) = (rng(), false);
        for _ in 0..rounds {
            let out = &mut self.out;
            out.counters.rounds += 1;
            let round = out.counters.rounds;
            let true_time = out.at(round as f64).now.unix;
            out.now.unix = true_time.saturating_add_signed(self.own_clock);
            // Liars never stop reporting it.
            self.checkup.reported_silent();
            self.checkup.round(self.links.len(), out);
            for event in out.events() {
                let Event::NeedWitness(question) = event else {
                    panic!("{event:?}")
                };
                let mut drawn = (0..8).map(|_| rng.random_range(0..self.links.len()));
                let is_new = |it: &usize| {
                    (self.checkup).is_worth_asking(&self.links[*it].peer, question, round)
                };
                let Some(member) = drawn.find(is_new) else {
                    continue;
                };
                let (link, peer) = (self.links[member], peer(member));
                self.checkup.ask(link.peer, question, Some(link.id), out);
                if !peer.answers {
                    continue;
                }
                let reached = (question == Question::Reach).then_some(peer.says_reached);
                if reached.is_some() && peer.calls {
                    let purpose = Purpose::Inbound;
                    self.checkup.connected(&LinkInfo { purpose, ..link }, out);
                }
                let unix = true_time.saturating_add_signed(peer.clock);
                assert!(self.checkup.opinion(&link, unix, reached, out));
            }
            alarmed |= self.checkup.unreachable().is_some();
            alarmed |= self.checkup.clock_offset().is_some();
        }
        alarmed
    }
}

#[test]
fn a_node_that_nobody_can_dial_knows_it_for_just_as_long_as_that_lasts() {
    for peers in [1, 2, 5, 200] {
        let mut cluster = Cluster::of(peers);
        cluster.run(20, |_| FAILS);
        for _ in 0..20 {
            assert!(cluster.checkup.unreachable().is_some(), "{peers}");
            cluster.run(50, |_| FAILS);
        }
        cluster.run(5, |_| GETS_THROUGH);
        assert_eq!(cluster.checkup.unreachable(), None);
    }
}

#[test]
fn liars_cannot_hide_that_by_claiming_to_have_got_through() {
    let mut cluster = Cluster::of(200);
    cluster.run(45, |member| Peer {
        says_reached: member < 40,
        ..FAILS
    });
    assert!(cluster.checkup.unreachable().is_some());
}

#[test]
fn a_minority_of_liars_cannot_make_a_sound_node_fail() {
    // Honest peers say nothing if they are of an older release, or if liars keep them busy.
    for answers in [true, false] {
        for (peers, liars) in [(3, 1), (9, 4), (200, 60)] {
            let clock = 5 * HOUR;
            let peer = |member| match member < liars {
                true => Peer { clock, ..FAILS },
                false => Peer {
                    answers,
                    ..GETS_THROUGH
                },
            };
            assert!(!Cluster::of(peers).run(20_000, peer), "{peers}");
        }
    }
}

#[test]
fn a_wrong_clock_is_measured_despite_liars_and_forgotten_once_it_is_set() {
    for (peers, offset) in [(1, 2 * HOUR), (4, -2 * HOUR), (200, 2 * HOUR)] {
        let mut cluster = Cluster::of(peers);
        let peer = |member| Peer {
            clock: if member % 4 == 3 { offset } else { 0 },
            ..GETS_THROUGH
        };
        cluster.own_clock = offset;
        cluster.run(200, peer);
        for _ in 0..10 {
            let measured = cluster.checkup.clock_offset().map(|(offset, _)| offset);
            assert_eq!(measured, Some(offset), "{peers}");
            cluster.run(100, peer);
        }
        cluster.own_clock = 0;
        cluster.run(1, peer);
        assert_eq!(cluster.checkup.clock_offset(), None);
    }
}

#[test]
fn an_opinion_that_was_not_asked_for_is_not_taken() {
    let mut checkup = Checkup::new(&Config::default());
    let link = link(1, Purpose::Inbound);
    assert!(!checkup.opinion(&link, u64::MAX, None, &mut outbox()));
}

#[test]
fn dials_for_others_are_rationed_and_answered_once() {
    let (mut checkup, out) = (Checkup::new(&Config::default()), &mut outbox());
    for member in 0..100 {
        let addresses = vec![address(1), address(2)];
        checkup.dial_back(&link(member, Purpose::Inbound), addresses, out);
    }
    assert_eq!(out.events().len(), DIAL_BACK_BURST as usize);
    for (member, outcomes) in [(0, [false, false]), (1, [false, true]), (2, [true, false])] {
        for reached in outcomes {
            checkup.dial_back_ended(id(member), Some(reached), out);
        }
        let any = Some(outcomes.contains(&true));
        assert!(
            matches!(out.sent()[..], [(_, Message::Opinion { reached, .. })] if reached == any)
        );
    }
}
