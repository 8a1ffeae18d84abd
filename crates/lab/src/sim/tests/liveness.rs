//! Who gets dropped and who does not.

use std::sync::Arc;
use std::time::Duration;

use peerlot_gossip::{Message, Report};
use peerlot_identity::{Claims, Record};

use super::super::network::address_of;
use super::super::world::{EPOCH, World, owner};
use super::{Cluster, FEW, ONE, WHOLE, cluster, for_seeds};
use crate::attack::Member;

/// Has `from` open a link to `to` and say something, behind its own node's back.
fn inject(world: &mut World, from: Member, to: Member, message: Message) {
    let certificate = world.host(from).record.certificate().clone();
    world.act(to, |node, now| {
        let link = node.accepted(now, address_of(from), &certificate);
        node.receive(now, link, message);
        node.closed(now, link, true);
    });
}

#[test]
fn a_killed_node_is_withheld_everywhere_within_three_timeouts_and_a_bit() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(64, WHOLE, seed);
        world.kill(9);
        world.expect_within(3.3, |world| world.holders(9).count() == 0);
        world.expect_within(25.0, |world| world.failures == 63);
        assert_eq!(world.withholdings, 63);
    });
}

#[test]
fn a_killed_node_leaves_every_sample_of_a_large_cluster() {
    for_seeds(ONE, |seed| {
        let mut world = cluster(200, 32, seed);
        world.kill(9);
        // Some holder dials it about once a round, so 15 rounds pass without a dial once in e^15, and
        // the probes take 5 more. Without reports, the last of 32 holders would take over 40.
        world.expect_within(20.0, |world| world.holders(9).count() == 0);
    });
}

#[test]
fn loss_and_delay_get_no_live_node_reported_failed() {
    for_seeds(ONE, |seed| {
        // Together they spoil about one probe in 100,000, and that peer is back with the next.
        // Of a run's 43,000 probes, more than 6 are spoiled less than once in a million.
        for (loss, delay, withholdings) in [(0.1, 1, 0), (0.0, 100, 0), (0.1, 100, 6)] {
            let mut world = cluster(64, WHOLE, seed);
            world.network.set_quality(loss, delay);
            world.run(600.0);
            assert_eq!(world.failures, 0);
            assert!(world.withholdings <= withholdings, "{}", world.withholdings);
            world.kill(9);
            world.expect_within(10.0, |world| world.holders(9).count() == 0);
        }
    });
}

#[test]
fn a_partition_of_any_length_heals_within_thirty_seconds() {
    for_seeds(ONE, |seed| {
        let cuts: [fn(Member, Member) -> bool; 2] = [
            |from, to| from % 2 != to % 2,
            |from, to| (from == 3) != (to == 3),
        ];
        // The longest outlasts every record.
        for (members, seconds) in [(64, 5.0), (64, 120.0), (4, 600.0), (8, 13.0 * 3600.0)] {
            for cut in cuts {
                let mut world = cluster(members, WHOLE, seed);
                // Without seeds, only the memory of lost peers can do it.
                world.hosts.iter_mut().for_each(|host| host.seeds.clear());
                world.network.cut = Some(cut);
                world.run(seconds);
                let crosses = |member| {
                    world
                        .node(member)
                        .peers()
                        .any(|peer| cut(owner(peer), member))
                };
                assert!(
                    seconds < 60.0 || !(0..members).any(crosses),
                    "{members} members still serve across the cut"
                );
                world.network.cut = None;
                world.expect_within(30.0, |world| world.all_serve_all(0..members));
            }
        }
    });
}

#[test]
fn the_sides_of_a_large_cluster_mix_again_after_a_partition() {
    for_seeds(ONE, |seed| {
        let mut world = cluster(100, 16, seed);
        world.network.cut = Some(|from, to| from % 2 != to % 2);
        world.run(600.0);
        let mixed = |world: &World| {
            (0..100)
                .filter(|&member| {
                    world
                        .node(member)
                        .peers()
                        .any(|peer| owner(peer) % 2 != member % 2)
                })
                .count()
        };
        assert_eq!(mixed(&world), 0);
        world.network.cut = None;
        world.expect_within(30.0, |world| mixed(world) >= 50);
        // A node admits from the other side about 0.15 times a round, so one of the 100 is left out
        // for 130 rounds with a chance of 100 × e^-19.5.
        world.expect_within(130.0, |world| mixed(world) == 100);
    });
}

#[test]
fn a_stalled_node_accuses_no_one_and_comes_back() {
    for_seeds(FEW, |seed| {
        for seconds in [2, 60] {
            let mut world = cluster(16, WHOLE, seed);
            // Mid-probe, with the answer on its way.
            world.network.set_quality(0.0, 100);
            world.run(20.0);
            let round = world.node(5).counters().rounds;
            world.expect_within(1.1, |world| world.node(5).counters().rounds > round);
            world.host(5).stalled_until = world.network.now + Duration::from_secs(seconds);
            world.run(seconds as f64);
            world.expect_throughout(30, |world| world.node(5).peers().count() == 15);
            assert!(world.all_serve_all(0..16));
        }
    });
}

#[test]
fn a_half_firewalled_node_gets_no_healthy_node_dropped() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(16, WHOLE, seed);
        world.network.cut = Some(|from, to| from % 2 == 0 && to == 15);
        world.expect_throughout(300, |world| world.all_serve_all(0..15));
    });
}

#[test]
fn false_reports_evict_no_one_and_cost_little() {
    for_seeds(ONE, |seed| {
        let mut world = cluster(32, WHOLE, seed);
        let before = world.handshakes();
        for _ in 0..300 {
            for target in 1..32 {
                let report = |member| Report {
                    subject: world.id(member),
                    sequence: u64::MAX,
                    witnessed: true,
                };
                let reports = (0..32).map(report).collect();
                inject(
                    &mut world,
                    0,
                    target,
                    Message::News {
                        records: vec![],
                        revocations: vec![],
                        reports,
                    },
                );
            }
            world.run(1.0);
        }
        assert_eq!(world.withholdings, 0);
        // The allowance for reports, and the probe that a node adds when it is used up.
        assert!(
            world.handshakes() - before < 32 * 300 * 3 / 2,
            "{}",
            world.handshakes() - before
        );
        world.kill(9);
        world.expect_within(15.0, |world| world.holders(9).count() == 0);
    });
}

#[test]
fn replayed_records_bring_back_neither_the_dead_nor_the_departed() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(12, WHOLE, seed);
        let old = vec![
            world.node(4).record().clone(),
            world.node(5).record().clone(),
        ];
        world.act(4, |node, now| node.leave(now));
        world.kill(4);
        world.kill(5);
        world.run(5.0);
        for _ in 0..60 {
            for target in [1, 2, 3] {
                inject(
                    &mut world,
                    0,
                    target,
                    Message::News {
                        records: old.clone(),
                        revocations: vec![],
                        reports: vec![],
                    },
                );
            }
            world.expect_throughout(1, |world| {
                world.holders(4).count() + world.holders(5).count() == 0
            });
        }
    });
}

#[test]
fn records_that_were_not_asked_for_gain_nothing_by_being_pushed() {
    for_seeds(ONE, |seed| {
        let mut world = cluster(200, 8, seed);
        let records: Vec<_> = (2..200)
            .map(|member| {
                let mut profile = world.node(member).profile().clone();
                profile.tags.insert("new".into(), "yes".into());
                let (now, mut node) = (
                    world.now_at(member),
                    world.hosts[member as usize].node.take().unwrap(),
                );
                node.set_profile(now, profile).unwrap();
                node.record().clone()
            })
            .collect();
        let heard = world.node(1).counters().ids_heard;
        inject(
            &mut world,
            0,
            1,
            Message::Sample {
                records: records.clone(),
                revocations: vec![],
                more: false,
                partial: false,
            },
        );
        assert_eq!(world.node(1).counters().ids_heard, heard);
        let mut push = || {
            let news = Message::News {
                records: records.clone(),
                revocations: vec![],
                reports: vec![],
            };
            inject(&mut world, 0, 1, news);
            world.node(1).counters().admissions
        };
        // The first push cashes in the time since each was last heard, which can be done only once.
        let admissions = push();
        assert!((0..20).all(|_| push() == admissions));
    });
}

#[test]
fn silent_members_that_keep_signing_neither_stay_nor_get_others_dropped() {
    for_seeds(ONE, |seed| {
        let mut world = cluster(100, WHOLE, seed);
        let (honest, silent) = (0..30, 30..100);
        silent.clone().for_each(|member| world.kill(member));
        for attempt in 0..60 {
            let sign = |member: Member| {
                let host = &world.hosts[member as usize];
                let addresses = (0..8)
                    .map(|place| address_of(100 + (attempt + place) % 9))
                    .collect();
                let (sequence, expires) = (EPOCH + 100 + u64::from(attempt), EPOCH + 3600);
                let claims = Claims {
                    addresses,
                    sequence,
                    issued: EPOCH,
                    expires,
                    ..Claims::default()
                };
                Arc::new(Record::sign(&host.key, host.record.certificate(), &claims).unwrap())
            };
            let records: Vec<_> = silent.clone().map(sign).collect();
            for target in honest.clone() {
                let accuse = |member| Report {
                    subject: world.id(member),
                    sequence: u64::MAX,
                    witnessed: true,
                };
                let (records, reports) = (records.clone(), honest.clone().map(accuse).collect());
                inject(
                    &mut world,
                    30 + attempt,
                    target,
                    Message::News {
                        records,
                        revocations: vec![],
                        reports,
                    },
                );
            }
            world.expect_throughout(2, |world| world.all_serve_all(0..30));
        }
        assert!(
            honest
                .map(|member| world.node(member).peers().count())
                .sum::<usize>()
                < 30 * 40
        );
    });
}

#[test]
fn a_restarted_sampling_node_is_not_filled_by_whoever_pushes_first() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(100, 16, seed);
        let remembered = world.node(0).remembered();
        let former: Vec<_> = world.node(0).peers().map(|record| owner(record)).collect();
        let pushed: Vec<Member> = (1..100)
            .filter(|member| !former.contains(member))
            .take(20)
            .collect();
        world.restart(0, remembered);
        for _ in 0..20 {
            let records = pushed
                .iter()
                .map(|&member| world.node(member).record().clone())
                .collect();
            inject(
                &mut world,
                pushed[0],
                0,
                Message::News {
                    records,
                    revocations: vec![],
                    reports: vec![],
                },
            );
            world.run(0.5);
        }
        let held: Vec<_> = world.node(0).peers().map(|record| owner(record)).collect();
        // It gets its former peers back, and turnover then admits 3 others, a quarter of them from
        // among the pushed. More than 7 is a chance in a million. First come, first served gives 16.
        assert!(
            held.len() >= 8 && held.iter().filter(|member| pushed.contains(member)).count() <= 7,
            "{held:?}"
        );
    });
}
