//! Joining, and how changes travel.

use indicatif::ProgressBar;
use peerlot_gossip::Remembered;

use super::super::growth::{churn, is_flat};
use super::super::world::owner;
use super::{Cluster, FEW, ONE, WHOLE, World, cluster, empty_world, for_seeds};
use crate::attack::Member;

impl World {
    /// A member that some node serves. With small memories, a given one may be in none.
    fn any_held(&self) -> Member {
        owner(self.node(0).peers().next().expect("the seed has peers"))
    }
}

#[test]
fn a_hundred_nodes_that_start_together_know_each_other_within_two_rounds() {
    for_seeds(FEW, |seed| {
        let mut world = empty_world(WHOLE, seed);
        (0..100).for_each(|member| world.start_from(member, 0));
        world.expect_within(2.0, |world| world.all_serve_all(0..100));
        assert_eq!(world.node(57).population(), 100);
    });
}

#[test]
fn a_mass_join_opens_its_spare_links_only_once_it_is_over() {
    for_seeds(FEW, |seed| {
        let mut world = empty_world(WHOLE, seed);
        (0..60).for_each(|member| world.start_from(member, 0));
        world.run(1.0);
        let links = |world: &World, member| world.node(member).link_count();
        assert!((1..60).filter(|&member| links(&world, member) == 1).count() > 40);
        world.expect_within(3.0, |world| (0..60).all(|member| links(world, member) >= 3));
    });
}

#[test]
fn a_newcomer_fetches_a_cluster_of_several_pages() {
    for_seeds(ONE, |seed| {
        let mut world = cluster(300, WHOLE, seed);
        world.start_from(300, 0);
        world.expect_within(1.0, |world| world.all_serve_all(0..301));
    });
}

#[test]
fn a_cluster_that_just_fits_is_held_whole_and_goes_quiet() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(17, 16, seed);
        world.run(60.0);
        assert!(world.all_serve_all(0..17));
        let before = world.handshakes();
        world.run(100.0);
        // Changes of partner are Poisson with a mean of 17 × 100 / 240 = 7, which reaches 25 less
        // than once in a million. Nodes that sampled would make 1,700.
        assert!(world.handshakes() - before < 25);
    });
}

#[test]
fn a_sampling_node_estimates_the_population() {
    for_seeds(ONE, |seed| {
        let mut world = cluster(200, 32, seed);
        world.run(300.0);
        assert!((0..200).all(|member| world.node(member).population().abs_diff(200) < 20));
        assert!((0..200).all(|member| world.node(member).peers().count() == 32));
    });
}

#[test]
fn a_leave_is_known_at_once_whether_or_not_everyone_holds_everyone() {
    for_seeds(FEW, |seed| {
        for memory in [WHOLE, 8] {
            let mut world = cluster(40, memory, seed);
            let member = world.any_held();
            assert!(world.holders(member).count() > 0);
            world.act(member, |node, now| node.leave(now));
            world.kill(member);
            world.expect_within(0.2, |world| world.holders(member).count() == 0);
            world.expect_throughout(60, |world| world.holders(member).count() == 0);
            assert_eq!(world.failures, 0);
        }
    });
}

#[test]
fn a_changed_tag_reaches_every_holder() {
    for_seeds(FEW, |seed| {
        for memory in [WHOLE, 8] {
            let mut world = cluster(40, memory, seed);
            let member = world.any_held();
            let mut profile = world.node(member).profile().clone();
            profile.tags.insert("zone".into(), "b".into());
            world.act(member, |node, now| node.set_profile(now, profile).unwrap());
            world.expect_within(0.2, |world| {
                world.is_current_at(member, world.holders(member).count())
            });
            assert!(world.holders(member).count() > 0);
        }
    });
}

#[test]
fn the_last_of_too_many_changes_still_arrives() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(20, WHOLE, seed);
        for change in 0..100 {
            let mut profile = world.node(7).profile().clone();
            profile.tags.insert("load".into(), change.to_string());
            world.act(7, |node, now| node.set_profile(now, profile).unwrap());
            world.run(0.01);
        }
        world.expect_within(20.0, |world| world.is_current_at(7, 19));
    });
}

#[test]
fn records_are_refreshed_before_they_expire() {
    for_seeds(FEW, |seed| {
        for memory in [WHOLE, 4] {
            let mut world = empty_world(memory, seed);
            world.config.record_lifetime = std::time::Duration::from_secs(600);
            (0..10).for_each(|member| world.start_from(member, 0));
            world.run(100.0);
            world.expect_throughout(2000, |world| {
                (0..10).all(|member| world.node(member).peers().count() == memory.min(9))
            });
        }
    });
}

#[test]
fn nodes_whose_seed_is_down_at_start_keep_trying() {
    for_seeds(FEW, |seed| {
        let mut world = empty_world(WHOLE, seed);
        world.host(0);
        (1..6).for_each(|member| world.start_from(member, 0));
        world.run(600.0);
        world.start_from(0, 0);
        world.expect_within(10.0, |world| world.all_serve_all(0..6));
    });
}

#[test]
fn a_restarted_node_rejoins_through_remembered_peers_with_its_seed_down() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(10, WHOLE, seed);
        let remembered = world.node(5).remembered();
        world.kill(0);
        world.kill(5);
        // Long enough for the others to give it up, and one-way so that only its own dials count.
        world.run(120.0);
        world.host(5).firewalled = true;
        world.restart(5, remembered);
        world.expect_within(10.0, |world| world.node(5).peers().count() == 8);
        world.host(5).firewalled = false;
        world.expect_within(30.0, |world| world.all_serve_all(1..10));
    });
}

#[test]
fn a_seed_that_lost_its_state_is_found_again() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(10, WHOLE, seed);
        world.kill(0);
        world.run(300.0);
        world.restart(0, Remembered::default());
        world.expect_within(30.0, |world| world.all_serve_all(0..10));
    });
}

#[test]
fn endless_churn_leaves_every_table_bounded() {
    for_seeds(ONE, |seed| {
        let stretches = churn(3000, WHOLE, seed, &ProgressBar::hidden());
        assert!(is_flat(&stretches), "{stretches:?}");
    });
}
