//! What a node learns of itself from its peers, and what they conclude about it.

use super::super::network::address_of;
use super::{Cluster, FEW, WHOLE, World, cluster, empty_world, for_seeds};
use crate::attack::{Adversary, Attack, Member, Roster};

fn is_sound(world: &World, member: Member) -> bool {
    let node = world.node(member);
    node.unreachable().is_none() && node.clock_offset().is_none()
}

#[test]
fn a_node_with_a_wrong_address_says_so_until_that_is_mended() {
    for_seeds(FEW, |seed| {
        for (members, memory, seconds) in [(3, WHOLE, 15.0), (40, WHOLE, 30.0), (40, 32, 40.0)] {
            let mut world = cluster(members, memory, seed);
            world.host(members);
            let advertise = |world: &mut World, address| {
                let mut profile = world.node(2).profile().clone();
                profile.addresses = vec![address_of(address)];
                world.act(2, |node, now| node.set_profile(now, profile).unwrap());
            };
            advertise(&mut world, members);
            world.expect_within(seconds, |world| world.node(2).unreachable().is_some());
            world.expect_throughout(200, |world| world.node(2).unreachable().is_some());
            advertise(&mut world, 2);
            world.expect_throughout(60, |world| (0..members).all(|it| is_sound(world, it)));
        }
    });
}

#[test]
fn a_clock_that_is_hours_off_is_named_by_that_node_alone() {
    for_seeds(FEW, |seed| {
        for offset in [-7200, 7200] {
            let mut world = cluster(8, WHOLE, seed);
            world.host(8).clock_offset = offset;
            world.start_from(8, 0);
            let is_named = |world: &World| {
                let measured = world.node(8).clock_offset();
                measured.is_some_and(|(seconds, _)| seconds.abs_diff(offset) <= 2)
            };
            world.expect_within(25.0, is_named);
            world.expect_throughout(400, |world| {
                is_named(world) && (0..8).all(|member| is_sound(world, member))
            });
            world.host(8).clock_offset = 0;
            world.expect_within(30.0, |world| {
                is_sound(world, 8) && world.all_serve_all(0..9)
            });
        }
    });
}

#[test]
fn liars_make_no_sound_node_fail() {
    for_seeds(FEW, |seed| {
        for memory in [WHOLE, 16] {
            let mut world = World::new(empty_world(memory, seed).config, 15, seed);
            let roster = Roster::new(50, 15);
            for &member in &roster.honest {
                world.start_from(member, roster.honest[0]);
            }
            // They report the living, and answer every checkup with a lie.
            let mut adversary = Adversary::new(Attack::Oracle, seed);
            for round in 0..200 {
                adversary.round = round;
                world.round(&roster, &mut adversary);
                assert!(
                    roster.honest.iter().all(|&it| is_sound(&world, it)),
                    "{round}"
                );
            }
        }
    });
}

#[test]
fn survivors_of_a_mass_failure_drop_the_dead_within_sixteen_seconds() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(36, WHOLE, seed);
        world.run(30.0);
        (12..36).for_each(|member| world.kill(member));
        world.expect_within(16.0, |world| {
            (12..36).all(|dead| world.holders(dead).count() == 0)
        });
        assert_eq!(world.withholdings, 12 * 24);
    });
}
