//! Keys that move, return, are copied or are revoked, and clocks that are wrong.

use peerlot_gossip::Remembered;
use peerlot_identity::{AuthorityKey, NodeKey};

use super::super::network::address_of;
use super::super::world::{EPOCH, owner};
use super::{Cluster, FEW, WHOLE, cluster, for_seeds};

#[test]
fn a_key_that_returns_at_another_address_wins_everywhere() {
    for_seeds(FEW, |seed| {
        for (away, clock_offset) in [(0.0, 0), (60.0, 0), (0.0, -600), (60.0, -600)] {
            let mut world = cluster(12, WHOLE, seed);
            world.kill(5);
            world.run(away);
            world.host(12).clock_offset = clock_offset;
            world.start_copy(12, 5);
            world.expect_within(10.0, |world| world.is_current_at(12, 11));
            world.expect_throughout(60, |world| {
                world.is_current_at(12, 11) && world.node(12).clone_at().is_none()
            });
        }
    });
}

#[test]
fn a_node_with_no_state_and_an_earlier_clock_supersedes_its_old_records() {
    for_seeds(FEW, |seed| {
        for left in [false, true] {
            let mut world = cluster(12, WHOLE, seed);
            if left {
                world.act(5, |node, now| node.leave(now));
            }
            let old_sequence = world.node(5).record().sequence();
            world.kill(5);
            world.run(1.0);
            world.host(5).clock_offset = -1800;
            world.restart(5, Remembered::default());
            world.expect_within(5.0, |world| world.is_current_at(5, 11));
            assert!(world.node(5).record().sequence() > old_sequence);
        }
    });
}

#[test]
fn an_address_taken_over_by_another_key_counts_as_silent() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(12, WHOLE, seed);
        let old = world.id(5);
        let (key, record) = (world.host(12).key.clone(), world.host(12).record.clone());
        let host = world.host(5);
        (host.key, host.record) = (key, record);
        world.restart(5, Remembered::default());
        world.expect_within(6.0, |world| {
            (0..12).all(|member| world.node(member).peer(&old).is_none())
        });
        assert!(world.all_serve_all(0..12));
    });
}

#[test]
fn a_member_that_advertises_anothers_address_is_not_served_for_long() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(12, WHOLE, seed);
        let mut served = 0;
        for second in 0..120 {
            // It keeps its links up, and keeps signing.
            let mut profile = world.node(5).profile().clone();
            profile.addresses = vec![address_of(6)];
            profile.tags.insert("attempt".into(), second.to_string());
            world.act(5, |node, now| node.set_profile(now, profile).unwrap());
            world.run(1.0);
            served += usize::from(world.holders(5).count() > 0);
        }
        assert!(served <= 6, "served for {served} s");
        assert_eq!(world.holders(6).count(), 11);
    });
}

#[test]
fn a_member_that_keeps_moving_among_others_addresses_is_not_served_for_long() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(12, WHOLE, seed);
        let mut served = 0;
        for step in 0..1200 {
            let mut profile = world.node(5).profile().clone();
            profile.addresses = vec![address_of(6 + step % 5)];
            world.act(5, |node, now| node.set_profile(now, profile).unwrap());
            world.run(0.05);
            served += usize::from(world.holders(5).count() > 0);
        }
        assert!(served <= 8 * 20, "served for {} s", served / 20);
        assert_eq!(world.holders(6).count(), 11);
    });
}

#[test]
fn clones_both_say_so_and_the_cluster_does_not_flap() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(12, WHOLE, seed);
        world.start_copy(12, 5);
        world.expect_within(5.0, |world| {
            world.node(5).clone_at() == Some(address_of(12))
                && world.node(12).clone_at() == Some(address_of(5))
        });
        world.run(5.0);
        let winner = world.node(0).peer(&world.id(5)).unwrap().clone();
        world.expect_throughout(300, |world| world.is_current_at(owner(&winner), 11));
        assert_eq!(world.node(owner(&winner)).record(), &winner);

        let survivor = 5 + 12 - owner(&winner);
        world.kill(owner(&winner));
        world.expect_within(30.0, |world| {
            world.is_current_at(survivor, 11) && world.node(survivor).clone_at().is_none()
        });
    });
}

#[test]
fn clocks_that_differ_by_minutes_do_no_harm() {
    for_seeds(FEW, |seed| {
        let mut world = super::empty_world(WHOLE, seed);
        for member in 0..10 {
            world.host(member).clock_offset = (i64::from(member) - 5) * 240;
            world.start_from(member, 0);
        }
        world.run(2.0);
        world.expect_throughout(60, |world| world.all_serve_all(0..10));
    });
}

#[test]
fn a_node_whose_clock_is_years_out_recovers_when_it_is_set() {
    for_seeds(FEW, |seed| {
        for years in [-5, 5] {
            let mut world = cluster(6, WHOLE, seed);
            world.host(6).clock_offset = years * 365 * 86_400;
            world.start_from(6, 0);
            world.run(60.0);
            assert_eq!(world.holders(6).count(), 0);
            world.host(6).clock_offset = 0;
            world.expect_within(10.0, |world| world.all_serve_all(0..7));
        }
    });
}

#[test]
fn a_revoked_key_leaves_every_sample_and_stays_out() {
    for_seeds(FEW, |seed| {
        for memory in [WHOLE, 8] {
            let mut world = cluster(30, memory, seed);
            let id = world.id(5);
            // This one is down while the news goes round, and has to fetch it.
            world.kill(9);
            let revocation = world.authority.revoke(id, EPOCH);
            assert_eq!(
                world.act(20, |node, now| node.revoke(now, revocation)),
                Some(true)
            );
            world.expect_within(1.0, |world| world.holders(5).count() == 0);
            world.restart(9, Remembered::default());
            world.expect_within(10.0, |world| {
                (0..30).all(|member| world.node(member).is_revoked(&id))
            });
            world.expect_throughout(60, |world| world.holders(5).count() == 0);
            assert_eq!(world.node(1).remembered().revocations.len(), 1);
        }
    });
}

#[test]
fn a_newcomer_fetches_many_pages_of_revocations() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(4, WHOLE, seed);
        for number in 0..600u16 {
            let id =
                NodeKey::from_seed(std::array::from_fn(|byte| number.to_le_bytes()[byte % 2])).id();
            let revocation = world.authority.revoke(id, EPOCH);
            world.act(1, |node, now| node.revoke(now, revocation));
        }
        world.run(1.0);
        world.start_from(4, 0);
        world.expect_within(1.0, |world| world.node(4).revocation_count() == 600);
    });
}

#[test]
fn a_key_revoked_by_two_authorities_stays_revoked_when_one_is_retired() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(3, WHOLE, seed);
        let (id, retired) = (world.id(2), AuthorityKey::from_seed([9; 32]));
        let (kept, revocations) = (
            world.authority.id(),
            [retired.revoke(id, EPOCH), world.authority.revoke(id, EPOCH)],
        );
        for revocation in revocations {
            world.act(0, |node, now| node.revoke(now, revocation));
        }
        world.run(1.0);
        world.act(1, |node, now| node.retain_authorities(now, &[kept]));
        assert!(world.node(1).is_revoked(&id));
        assert_eq!(world.node(1).revocation_count(), 1);
    });
}
