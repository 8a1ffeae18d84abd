//! Joining, and how changes travel.

use indicatif::ProgressBar;
use peerlot_gossip::Remembered;

use super::super::growth::{churn, is_flat};
use super::{Cluster, WHOLE, World, cluster, empty_world};

#[test]
fn a_hundred_nodes_that_start_together_know_each_other_within_two_rounds() {
    let mut world = empty_world(WHOLE);
    (0..100).for_each(|member| world.start_from(member, 0));
    world.expect_within(2.0, |world| world.all_serve_all(0..100));
    assert_eq!(world.node(57).population(), 100);
}

#[test]
fn a_mass_join_opens_its_spare_links_only_once_it_is_over() {
    let mut world = empty_world(WHOLE);
    (0..60).for_each(|member| world.start_from(member, 0));
    world.run(1.0);
    let links = |world: &World, member| world.node(member).link_count();
    assert!((1..60).filter(|&member| links(&world, member) == 1).count() > 40);
    world.expect_within(3.0, |world| (0..60).all(|member| links(world, member) >= 3));
}

#[test]
fn a_newcomer_fetches_a_cluster_of_several_pages() {
    let mut world = cluster(300, WHOLE);
    world.start_from(300, 0);
    world.expect_within(1.0, |world| world.all_serve_all(0..301));
}

#[test]
fn a_cluster_that_just_fits_is_held_whole_and_goes_quiet() {
    let mut world = cluster(17, 16);
    world.run(60.0);
    assert!(world.all_serve_all(0..17));
    let before = world.handshakes();
    world.run(100.0);
    assert!(world.handshakes() - before < 20);
}

#[test]
fn a_sampling_node_estimates_the_population() {
    let mut world = cluster(200, 32);
    world.run(300.0);
    assert!((0..200).all(|member| world.node(member).population().abs_diff(200) < 20));
    assert!((0..200).all(|member| world.node(member).peers().count() == 32));
}

#[test]
fn a_leave_is_known_at_once_whether_or_not_everyone_holds_everyone() {
    for memory in [WHOLE, 8] {
        let mut world = cluster(40, memory);
        assert!(world.holders(7).count() > 0);
        world.act(7, |node, now| node.leave(now));
        world.kill(7);
        world.expect_within(0.2, |world| world.holders(7).count() == 0);
        world.expect_throughout(60, |world| world.holders(7).count() == 0);
        assert_eq!(world.failures, 0);
    }
}

#[test]
fn a_changed_tag_reaches_every_holder() {
    for memory in [WHOLE, 8] {
        let mut world = cluster(40, memory);
        let mut profile = world.node(7).profile().clone();
        profile.tags.insert("zone".into(), "b".into());
        world.act(7, |node, now| node.set_profile(now, profile).unwrap());
        world.expect_within(0.2, |world| {
            world.is_current_at(7, world.holders(7).count())
        });
        assert!(world.holders(7).count() > 0);
    }
}

#[test]
fn the_last_of_too_many_changes_still_arrives() {
    let mut world = cluster(20, WHOLE);
    for change in 0..100 {
        let mut profile = world.node(7).profile().clone();
        profile.tags.insert("load".into(), change.to_string());
        world.act(7, |node, now| node.set_profile(now, profile).unwrap());
        world.run(0.01);
    }
    world.expect_within(20.0, |world| world.is_current_at(7, 19));
}

#[test]
fn records_are_refreshed_before_they_expire() {
    for memory in [WHOLE, 4] {
        let mut world = empty_world(memory);
        world.config.record_lifetime = std::time::Duration::from_secs(600);
        (0..10).for_each(|member| world.start_from(member, 0));
        world.run(100.0);
        world.expect_throughout(2000, |world| {
            (0..10).all(|member| world.node(member).peers().count() == memory.min(9))
        });
    }
}

#[test]
fn nodes_whose_seed_is_down_at_start_keep_trying() {
    let mut world = empty_world(WHOLE);
    world.host(0);
    (1..6).for_each(|member| world.start_from(member, 0));
    world.run(600.0);
    world.start_from(0, 0);
    world.expect_within(10.0, |world| world.all_serve_all(0..6));
}

#[test]
fn a_restarted_node_rejoins_through_remembered_peers_with_its_seed_down() {
    let mut world = cluster(10, WHOLE);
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
}

#[test]
fn a_seed_that_lost_its_state_is_found_again() {
    let mut world = cluster(10, WHOLE);
    world.kill(0);
    world.run(300.0);
    world.restart(0, Remembered::default());
    world.expect_within(30.0, |world| world.all_serve_all(0..10));
}

#[test]
fn endless_churn_leaves_every_table_bounded() {
    let stretches = churn(3000, WHOLE, 1, &ProgressBar::hidden());
    assert!(is_flat(&stretches), "{stretches:?}");
}
